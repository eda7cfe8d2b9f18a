import numpy as np
import pytest

from seamline.data.noise import GAUSSIAN_DISTANCE, SpikeRule, noise_std


@pytest.mark.parametrize("quantile", GAUSSIAN_DISTANCE)
def test_noise_is_measured_through_changes_of_level(quantile):
    values = np.repeat([0, 900, -50, 70], 50_000) + np.random.default_rng(0).normal(0, 3, 200_000)
    assert noise_std(np.abs(np.diff(values)), quantile) == pytest.approx(3, rel=0.01)


def by_definition(rule, values, height, deviations):
    rows = np.flatnonzero(~np.isnan(values))
    seen, reach, half = values[rows], rule.median_rows // 2, rule.nearby_moves // 2
    last = len(seen) - 1

    def mirrored(at):
        return last - abs(last - abs(at))

    def move(at):
        at = min(mirrored(at), last - 1) if rule.mirror else at
        return abs(seen[at + 1] - seen[at]) if 0 <= at < last else 0

    for at, row in enumerate(rows):
        median = np.median([seen[mirrored(at + k)] for k in range(-reach, reach + 1)])
        nearby = np.quantile([move(at - half + k) for k in range(rule.nearby_moves)], 0.75) / 1.63
        if abs(seen[at] - median) > max(height, deviations * nearby):
            yield row


@pytest.mark.parametrize("rule", [SpikeRule(5, 24, False), SpikeRule(7, 41, True)])
@pytest.mark.parametrize("seed", range(4))
def test_spikes_match_their_definition(rule, seed):
    rng = np.random.default_rng(seed)
    values = rng.standard_t(1, 200) * np.repeat([1, 5], 100) + np.repeat([0, 30, -9, 4], 50)
    values[rng.random(200) < 0.1] = np.nan
    expected = list(by_definition(rule, values, 8, 4))
    assert len(expected) > 2 and rule.find(values, 8, 4).tolist() == expected
