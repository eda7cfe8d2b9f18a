import subprocess
import sys
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
from omegaconf import OmegaConf

from seamline import SeamlineError
from seamline.cli.compose import compose


def value(key, text):
    config = compose("segment", [f"data.{key}={text}"])
    return OmegaConf.to_container(config.data, resolve=True)[key]


@pytest.mark.parametrize(
    "text",
    [
        "my runs/Pumpe (alt), März.csv",
        "[2024] a=b.csv",
        "${oc.env:HOME}",
        r"C:\runs\${x}\\",
        "it's",
        "1e3",
        "007",
        "runs/[ab]*.csv",
    ],
)
def test_text_arrives_letter_for_letter(text):
    config = compose("segment", [f"{key}={text}" for key in ("data.path", "data.id", "output")])
    assert config.data.path == config.data.id == config.output == text


def test_random_text_arrives_letter_for_letter():
    rng = np.random.default_rng(0)
    for _ in range(25):
        text = "x" + "".join(rng.choice([*"\\'\"[](){},= é$:#", "${"], size=10))
        assert value("time", text) == text


@pytest.mark.parametrize(
    ("key", "text", "expected"),
    [
        ("columns", "[a,b]", ["a", "b"]),
        ("columns", "[Temp [°C], Flow (l,s),${x}]", ["Temp [°C]", "Flow (l,s)", "${x}"]),
        ("columns", "['a, b]',it's,2]", ["a, b]", "it's", 2]),
        ("path", "[a 1.csv,2]", ["a 1.csv", "2"]),
        ("path", "'a, b.csv'", "a, b.csv"),
        ("time", "[s]", "[s]"),
        ("time", "false", False),
        ("time", "null", None),
        ("separator", ",", ","),
        ("date_format", "%b %d, %Y", "%b %d, %Y"),
        ("missing", "[-999,n/a]", [-999, "n/a"]),
    ],
)
def test_lists_quotes_and_settings(key, text, expected):
    assert value(key, text) == expected


def test_a_path_that_looks_like_a_list_is_a_path_if_it_exists(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "a").touch()
    assert value("path", "[a,b]") == ["a", "b"]
    (tmp_path / "[a,b]").mkdir()
    assert value("path", "[a,b]") == "[a,b]"


@pytest.mark.parametrize(
    ("overrides", "message"),
    [
        (["data.pth=é (1).csv"], "no setting 'data.pth'. Did you mean 'data.path'?"),
        (["labels=x"], "Did you mean 'data.labels'?"),
        (["data=other"], "Choose default"),
        (["partial=true,false"], "--multirun"),
        (["partial=${nowhere}"], "nowhere"),
        (["partial=maybe"], "partial must be true or false, not 'maybe'."),
        (["data.count=2.5"], "data.count must be a whole number, not 2.5."),
        (["runs.csv"], "Write key=value"),
        ("partial=true", "a list of strings"),
    ],
)
def test_a_mistake_is_one_line(overrides, message):
    with pytest.raises(SeamlineError) as caught:
        compose("segment", overrides)
    assert message in str(caught.value)
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize("override", ["logger=none", "logger=null", "~logger"])
def test_no_logger(override):
    assert compose("train", [override]).logger.kind == "none"


def test_threads_compose_side_by_side():
    with ThreadPoolExecutor(4) as pool:
        assert list(pool.map(value, ["seed"] * 8, range(8))) == list(range(8))


CALLER = """
import hydra
from hydra.core.config_store import ConfigStore
from hydra.core.global_hydra import GlobalHydra
from hydra.core.hydra_config import HydraConfig
from seamline.cli.compose import compose

base = hydra.version.getbase()
compose("segment")
assert hydra.version.getbase() is base and not GlobalHydra.instance().is_initialized()

ConfigStore.instance().store(name="segment", node={"theirs": 1})

@hydra.main(config_path=None, config_name="segment", version_base="1.2")
def app(config):
    before = GlobalHydra.instance().hydra, HydraConfig.get(), hydra.version.getbase()
    ours = compose("segment", ["partial=true"])
    assert before == (GlobalHydra.instance().hydra, HydraConfig.get(), hydra.version.getbase())
    print(ours.partial, "theirs" in ours, hydra.compose("segment").theirs)

app()
"""


@pytest.mark.skipif(sys.version_info >= (3, 14), reason="hydra.main itself fails there")
def test_a_callers_own_hydra_app_is_left_alone(tmp_path):
    (tmp_path / "app.py").write_text(CALLER)
    done = subprocess.run([sys.executable, "app.py"], cwd=tmp_path, capture_output=True, text=True)
    assert (done.stdout, done.stderr) == ("True False 1\n", "")
