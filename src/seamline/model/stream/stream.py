"""A stream, as its user holds it."""

import os
from dataclasses import dataclass
from itertools import pairwise
from typing import Any

import numpy as np
from jaxtyping import Float, Int

from seamline.chain.online import OnlineChain, Outages, Settled, rows_in
from seamline.chain.posterior import sharpened
from seamline.errors import SeamlineError
from seamline.model.dynamics.tied.network import Tied
from seamline.model.inference import chunk_rows
from seamline.model.network import Network
from seamline.model.ranges import ChannelRanges
from seamline.model.stream.alerts import Alert, Fit
from seamline.model.stream.filtering import Filtering
from seamline.model.stream.rows import Intake
from seamline.model.stream.saving import margins_of, read_stream, take_up, write_stream
from seamline.model.stream.scaling import LOOKAHEAD, CausalScaling, Cells
from seamline.model.stream.scoring import Scored, Scoring
from seamline.model.stream.sensors import ChannelAlerts, OutageAlerts
from seamline.torch_state import usual_torch

# The chain waits for at least so many further rows, or this share of the reach. With less, it is
# sure too soon, and the intervals come out too narrow.
_LEAST_WAIT, _SHARE_OF_REACH = 8, 0.25


@dataclass(frozen=True, kw_only=True, eq=False)
class Update:
    """What a push gives. Rows count from the stream's first, and what is settled stays so."""

    #: The changes that this push settled: the first row of each new segment.
    changepoints: list[int]
    #: The first and last row of each one's 90% interval.
    intervals: Int[np.ndarray, "change 2"]
    #: The first of the rows that this push settled.
    start: int
    #: The regime of each of those rows.
    regimes: Int[np.ndarray, " row"]
    #: P(regime) at the latest row, given the rows so far. Later rows may overturn it.
    regime_probs: Float[np.ndarray, " regime"]
    #: How well the latest 32 rows fit, in standard deviations from training's mean. Below -3 they
    #: are unlike training. NaN if none of them has values.
    fit: float
    #: New reasons for doubt.
    warnings: list[Alert]
    #: Under the encoder `tied`: the state at each row of this push, given the rows up to that one.
    states: Float[np.ndarray, "pushed state"] | None = None
    #: Their standard deviations.
    state_std: Float[np.ndarray, "pushed state"] | None = None


class Stream:
    """What `Model.stream` returns: one run, segmented as its rows arrive.

    Attributes:
        rows: How many rows have been pushed.
        delay: The fewest and the most later rows that a row waits for before it is settled.
    """

    kept = ("rows", "_settled", "_entry", "_probs", "_closed")

    def __init__(
        self,
        network: Network,
        intake: Intake,
        ranges: ChannelRanges | None,
        partial: bool,
        resume: str | os.PathLike[str] | None,
    ) -> None:
        saved = None if resume is None else read_stream(resume, network)
        self._network, self._partial = network, bool(partial if saved is None else saved["partial"])
        prior, sizes = network.prior, network.architecture
        self._intake, covariates = intake, intake.covariates
        margins = network.margins if saved is None else margins_of(saved, network)
        columns = sizes.channels + covariates
        self._scoring = (
            Filtering(network, columns, margins, self._partial)
            if isinstance(network, Tied)
            else Scoring(network, columns, margins)
        )
        reach = self._scoring.reach
        self._scaling = CausalScaling(
            network.scaling, prior.recurs, self._partial, covariates, reach
        )
        self._fit, self._chunk = Fit(network), chunk_rows(network)
        self._channel_alerts = ChannelAlerts(ranges, intake.channel_names)
        self._outages = OutageAlerts()

        self._sharpness = float(getattr(prior, "sharpness", 1.0))
        self._regime_of = prior.codes // prior.phases
        self._moves = prior._moves(network.scaling.usual_rows, self._partial)
        least = max(_LEAST_WAIT, int(_SHARE_OF_REACH * reach), sizes.min_length)
        # Where the sharpened probability of a segment passes 5%.
        outside = 1 / (1 + 19 ** (1 / self._sharpness))
        tail = LOOKAHEAD + self._scaling.warm_up + reach
        self._chain = OnlineChain(self._moves, self._partial, least, tail, outside)
        self.delay: tuple[int, int] = reach + least, tail + self._chain.most

        self.rows: int = 0
        self._settled, self._entry, self._closed = 0, -1, False
        self._probs = self._shown(np.exp(self._moves.log_first))
        if saved is not None:
            take_up(saved, self._stages)

    def push(self, rows: Any, *, time: Any = None) -> Update:
        """Take the next rows. If they are refused, the stream stays as it was.

        Args:
            rows: One row or many: an array, a frame, a mapping from names to values, or a `Series`.
                An array holds the channels, and then any inputs.
            time: Each row's time, for a model with trends or seasons, if `rows` does not hold it.
        """
        self._check_open()
        return self._update(self._intake.take(rows, time), last=False)

    def close(self) -> Update:
        """Settle all rows that are still open. The stream then takes no more."""
        self._check_open()
        self._closed = True
        return self._update(self._intake.take([], None), last=self.rows > 0)

    def save(self, path: str | os.PathLike[str]) -> None:
        """Write its state, for `model.stream(resume=path)`. The file holds the latest rows."""
        self._save(path, {})

    def _save(self, path: str | os.PathLike[str], others: dict[str, Any]) -> None:
        """Together with `others`, which list what they keep as its own stages do."""
        margins = self._scoring.margins
        write_stream(path, self._network, self._partial, margins, self._stages | others)

    def __repr__(self) -> str:
        return f"Stream(rows={self.rows}, settled={self._settled}{', closed' * self._closed})"

    @property
    def _stages(self) -> dict[str, Any]:
        names = "intake", "scaling", "scoring", "chain", "fit", "channel_alerts", "outages"
        return {"stream": self} | {name: getattr(self, f"_{name}") for name in names}

    def _check_open(self) -> None:
        if self._closed:
            raise SeamlineError("this stream is closed. Start another with model.stream().")

    @usual_torch()
    def _update(self, cells: Cells, last: bool) -> Update:
        start, before = self._settled, self._entry
        found, alerts = [np.empty((0, 3), dtype=np.int64)], []
        moments = [np.empty((0, 2, self._network.architecture.state), np.float32)]
        due = self._due(cells, last)
        # Pieces end where a warning is due, so that their order does not depend on the pushes.
        edges = sorted({*range(0, len(cells), self._chunk), *due, len(cells)})
        for first, stop in pairwise([0, 0] if last else edges):
            piece = cells[first:stop]
            self.rows += len(piece)
            outages = self._outages.between(self._settled, self.rows)
            scored = self._scored(piece, last, outages)
            found.append(self._advance(scored, last, outages))
            if scored.moments is not None:
                moments.append(scored.moments[len(scored.moments) - len(piece) :])
            alerts += self._fit.settle(self._regime_of[found[-1][:, 0] * self._moves.phases])
            alerts += due.get(stop, [])
        settled = np.concatenate(found)
        regimes = self._regime_of[np.append(before, settled[:, 0]) * self._moves.phases]
        changes = np.flatnonzero(regimes[1:] != regimes[:-1])
        # The first data begin the first segment, also after an outage.
        changes = changes[changes + start > self._outages.leading]
        states, std = np.concatenate(moments).swapaxes(0, 1)
        filters = isinstance(self._scoring, Filtering)
        return Update(
            changepoints=(changes + start).tolist(),
            intervals=(changes + start)[:, None] + settled[changes, 1:],
            start=start,
            regimes=regimes[1:],
            regime_probs=self._probs.copy(),
            fit=self._fit.latest,
            warnings=alerts,
            states=states if filters else None,
            state_std=std if filters else None,
        )

    def _due(self, cells: Cells, last: bool) -> dict[int, list[Alert]]:
        """The warnings about sensors, by how many of these rows it takes to know of them."""
        values = cells[:, : self._intake.channels]
        blank: Any = np.zeros(len(cells), dtype=bool)
        if (missing := np.isnan(cells)).any():
            of_channels, of_covariates = np.hsplit(missing, [values.shape[1]])
            blank = of_channels.all(1) | of_covariates.any(1)
        due: dict[int, list[Alert]] = {}
        for rows, alert in [
            *self._outages.push(blank, self.rows, last),
            *self._channel_alerts.push(values, last),
        ]:
            due.setdefault(rows - self.rows, []).append(alert)
        return due

    def _scored(self, piece: Cells, last: bool, outages: Outages) -> Scored:
        cells, seen, finished = self._scaling.push(piece, last)
        if outages and self._network.encoder._pads_outages:
            cells[rows_in(outages, self.rows - len(cells), len(cells)), : self._intake.channels] = 0
        return self._scoring.push(cells, seen, finished, last)

    def _advance(self, scored: Scored, last: bool, outages: Outages) -> Settled:
        self._fit.take(scored)
        log_lik, final = scored.log_lik.take(self._network.prior.codes, axis=1), scored.final
        if last:  # Closing may add rows that favour no regime, and "now" is before those.
            self._probs = self._shown(self._chain.peek(log_lik, outages))
        found = self._chain.advance(log_lik[:final], last, outages)
        if not last:
            self._probs = self._shown(self._chain.peek(log_lik[final:], outages))
        if len(found):
            self._settled, self._entry = self._settled + len(found), int(found[-1, 0])
        return found

    def _shown(self, probs: Float[np.ndarray, " state"]) -> Float[np.ndarray, " regime"]:
        regimes = self._network.architecture.shown_regimes
        return sharpened(np.bincount(self._regime_of, probs, regimes)[None], self._sharpness)[0]
