"""The module under a user's own Trainer, and Lightning's settings under Seamline's."""

from pathlib import Path

import fsspec
import pandas as pd
import pytest
import torch
from pytorch_lightning import Callback, Trainer
from pytorch_lightning.accelerators import MPSAccelerator
from pytorch_lightning.callbacks import (
    EMAWeightAveraging,
    LearningRateFinder,
    StochasticWeightAveraging,
    WeightAveraging,
)
from pytorch_lightning.loggers import CSVLogger
from training.driving import remembered_start

import seamline
from seamline import SeamlineError
from seamline.data import simulate
from seamline.init.select import select
from seamline.training import SeamlineDataModule, SeamlineModule

RUNS = simulate.runs("demo", 3)
KEPT = Path(__file__).parents[1] / "model/checkpoints"


@pytest.fixture(autouse=True)
def in_an_empty_folder(tmp_path, monkeypatch):
    monkeypatch.chdir(tmp_path)
    monkeypatch.setattr("seamline.training.lightning_module.select", remembered_start)


def trained(module, runs=RUNS, resume=None, **settings):
    trainer = Trainer(
        **{"accelerator": "cpu", "logger": False, "enable_progress_bar": False} | settings
    )
    trainer.fit(module, datamodule=SeamlineDataModule(runs), ckpt_path=resume)
    return trainer


def fit(*overrides, **settings):
    brief = ["trainer.max_steps=12", "model.patience=4"]
    return seamline.fit(RUNS, 3, overrides=[*brief, *overrides], **settings)


def same_weights(one, other):
    torch.testing.assert_close(one.state_dict(), other.state_dict(), rtol=0, atol=0)


@pytest.mark.parametrize("model", ["shapes", "dynamics"])
def test_a_users_trainer_gives_the_model_that_fit_gives(model, caplog, monkeypatch):
    monkeypatch.setattr("seamline.training.lightning_module.select", select)  # each its own
    trainer = trained(SeamlineModule(3, model=model, patience=4, seed=5), max_epochs=3)
    loaded = seamline.load(trainer.checkpoint_callback.best_model_path)
    same_weights(loaded._network, fit(model=model, seed=5)._network)
    assert loaded.segment(RUNS[0]).segment_scores is not None and "not finish" not in caplog.text


def test_load_from_checkpoint_restores_settings_and_weights():
    model = fit("model.emission=student_t", model="dynamics", min_length=7)
    model.save("model.ckpt")
    module = SeamlineModule.load_from_checkpoint("model.ckpt", learning_rate=0.5)
    same_weights(module.network, model._network)
    wanted = {"segments": 3, "min_length": 7, "emission": "student_t", "learning_rate": 0.5}
    assert module.hparams.items() >= wanted.items()


@pytest.mark.parametrize("told", [{"model": "dynamics"}, {}])
def test_load_from_checkpoint_opens_format_1_with_or_without_its_family(told):
    path = KEPT / "format-1-dynamics.ckpt"
    module = SeamlineModule.load_from_checkpoint(path, **told)
    same_weights(module.network, seamline.load(path)._network)
    with pytest.raises(SeamlineError, match="model=dynamics"):
        SeamlineModule.load_from_checkpoint(path, model="shapes")


def test_a_loaded_module_goes_on_learning_from_other_runs():
    fit().save("model.ckpt")
    module = SeamlineModule.load_from_checkpoint("model.ckpt")
    before = module.network.transition.centres.clone()
    runs = simulate.runs("demo", 2, seed=1)
    frames = [pd.DataFrame(run.values, columns=run.columns).iloc[:, ::-1] for run in runs]
    trained(module, frames, max_steps=5).save_checkpoint("further.ckpt")
    assert 0 < (module.network.transition.centres - before).abs().max() < 0.2
    result = seamline.load("further.ckpt").segment(runs[0])
    assert (result.regimes == runs[0].labels).mean() > 0.97


def test_a_users_trainer_resumes_exactly_and_only_on_the_same_data():
    whole, resumed = SeamlineModule(3, patience=4), SeamlineModule(3, patience=4)
    trained(whole, max_steps=11).save_checkpoint("whole.ckpt")
    trained(SeamlineModule(3, patience=4), max_steps=6).save_checkpoint("part.ckpt")
    trained(resumed, resume="part.ckpt", max_steps=11)
    same_weights(resumed, whole)
    with pytest.raises(SeamlineError, match="other data"):
        trained(SeamlineModule(3), RUNS[:2], resume="part.ckpt", max_steps=11)


def test_the_module_logs_to_a_users_logger():
    trained(SeamlineModule(3), max_steps=4, logger=CSVLogger("logs", "", ""), log_every_n_steps=2)
    logged = pd.read_csv("logs/metrics.csv")
    assert logged.step.tolist() == [1, 3]
    assert logged.filter(like="elbo/").sum(axis=1).tolist() == pytest.approx(logged.elbo.tolist())
    assert "segments: 3" in Path("logs/hparams.yaml").read_text()


class Watch(Callback):
    rates, norms = [], []

    def on_before_optimizer_step(self, trainer, module, optimizer):
        self.rates.append(optimizer.param_groups[0]["lr"])

    def on_train_batch_end(self, trainer, module, *_):
        gradients = [each.grad for each in module.parameters() if each.requires_grad]
        self.norms.append(float(torch.nn.utils.get_total_norm(gradients)))


@pytest.fixture
def watch(monkeypatch):
    monkeypatch.setattr(torch, "Watch", Watch, raising=False)  # somewhere that Hydra can import
    monkeypatch.setattr(Watch, "rates", [])
    monkeypatch.setattr(Watch, "norms", [])
    return "+trainer.callbacks=[{_target_:torch.Watch}]"


def test_training_slows_at_two_plateaus_and_stops_at_the_third(watch):
    fit(watch, "trainer.max_steps=999", "model.learning_rate=1e-9")
    assert Watch.rates == pytest.approx([1e-9] * 8 + [3e-10] * 4 + [1e-10] * 4, rel=1e-6, abs=0)


def test_gradients_are_clipped_as_the_trainer_says(watch):
    fit(watch, "+trainer.gradient_clip_val=0.001")
    assert Watch.norms == pytest.approx([0.001] * 12, rel=1e-3)


def test_resuming_takes_todays_learning_rate(watch):
    fit("checkpoint=model.ckpt", "trainer.max_steps=2")
    fit(watch, "resume=model.ckpt", "trainer.max_steps=4", "model.learning_rate=0.5")
    assert Watch.rates == [0.5, 0.5]


def test_lightnings_own_callbacks_join_in():
    keeper = "{_target_:pytorch_lightning.callbacks.ModelCheckpoint,dirpath:kept,save_top_k:-1}"
    model = fit(f"+trainer.callbacks={{each_epoch:{keeper}}}", "+trainer.max_epochs=2")
    first, last = (seamline.load(path) for path in sorted(Path("kept").iterdir()))
    assert (first._checkpoint["global_step"], last._checkpoint["global_step"]) == (4, 8)
    same_weights(last._network, model._network)


@pytest.mark.parametrize("batches", [1, 3])
def test_the_hold_is_counted_in_steps_and_each_batch_has_noise_of_its_own(batches):
    class Held(Callback):
        def on_train_batch_end(self, trainer, module, loss, batch, index):
            held.append(batch.held is not None)
            losses.add(float(loss["loss"]))

    held, losses = [], set()
    module = SeamlineModule(3, model="independent", hold_steps=2)
    trained(module, max_steps=6, accumulate_grad_batches=batches, callbacks=[Held()])
    assert held == [True] * 2 * batches + [False] * 4 * batches
    assert len(losses) == 6 * batches  # although all runs fit in every batch


@pytest.mark.parametrize(
    "callback",
    [WeightAveraging(), EMAWeightAveraging(), StochasticWeightAveraging(0.01)],
    ids=lambda each: type(each).__name__,
)
def test_weight_averaging_is_refused(callback):
    with pytest.raises(SeamlineError, match=f"^{type(callback).__name__} is not supported.*$"):
        trained(SeamlineModule(3), max_epochs=2, callbacks=[callback])


def test_training_goes_on_after_a_search_for_the_learning_rate():
    searched, finder = SeamlineModule(3, model="dynamics"), LearningRateFinder(1e-4, 1e-2, 30)
    trained(searched, max_steps=5, callbacks=[finder])
    given = SeamlineModule(3, model="dynamics", learning_rate=finder.optimal_lr.suggestion())
    trained(given, max_steps=5)
    same_weights(searched, given)


@pytest.fixture
def store():
    memory = fsspec.filesystem("memory")
    yield memory
    memory.store.clear()


def test_checkpoints_go_to_a_url_and_come_from_one(store):
    keeper = "{_target_:pytorch_lightning.callbacks.ModelCheckpoint,dirpath:'memory://kept'}"
    whole = fit(f"+trainer.callbacks={keeper}", "output=out")
    (kept,) = store.ls("/kept", detail=False)
    same_weights(seamline.load(f"memory://{kept}")._network, whole._network)

    fit("checkpoint=memory://models/pump.ckpt", "trainer.max_steps=5")
    fit("checkpoint=memory://models/pump.ckpt", "resume=true")
    assert store.ls("/models", detail=False) == ["/models/pump.ckpt"]
    same_weights(seamline.load("memory://models/pump.ckpt")._network, whole._network)
    assert not list(Path().rglob("memory*"))


@pytest.mark.parametrize(
    ("setting", "message"),
    [("output=memory://out", "a local folder"), ("checkpoint=nosuch://a.ckpt", "not known")],
)
def test_a_url_that_cannot_be_used_is_refused(setting, message, store):
    with pytest.raises(SeamlineError, match=message):
        fit(setting)
    assert not list(Path().iterdir())


WORKING = """accelerator=cpu strategy=auto devices=1 num_nodes=1 precision=32 callbacks=[]
max_epochs=2 min_epochs=1 max_steps=3 min_steps=2 max_time=00:01:00:00 limit_train_batches=0.5
limit_val_batches=1 limit_test_batches=1 limit_predict_batches=1 overfit_batches=2
val_check_interval=7 check_val_every_n_epoch=2 num_sanity_val_steps=1 log_every_n_steps=1
enable_checkpointing=true enable_progress_bar=true enable_model_summary=true
accumulate_grad_batches=2 gradient_clip_val=1 gradient_clip_algorithm=value deterministic=null
benchmark=null inference_mode=false use_distributed_sampler=true profiler=simple detect_anomaly=true
barebones=true plugins=[] sync_batchnorm=true reload_dataloaders_every_n_epochs=1
default_root_dir=here enable_autolog_hparams=false fast_dev_run=2"""


@pytest.mark.parametrize("setting", [*WORKING.split(), "precision=bf16-mixed"])
def test_a_trainer_setting_works(setting):
    model = fit(f"++trainer.{setting}", "logger=csv", "output=out", "holdout=0.4", model="dynamics")
    steps = {"fast_dev_run=2": 2, "max_epochs=2": 8, "max_steps=3": 3}.get(setting, 12)
    assert model._checkpoint["global_step"] == steps


@pytest.mark.parametrize(
    ("setting", "message"),
    [
        ("precision=bf16-mixed", "model=shapes cannot train with trainer.precision"),
        ("precision=64", "Choose 32-true"),
        ("logger=true", "logger=wandb"),
        ("callbacks=[Timer]", "_target_"),
        ("callbacks=[{_target_:no.Such}]", "no.Such"),
        ("strategy=ddp_spawn", "trainer=ddp"),
        ("max_epochs=few", "whole number"),
        ("accumulate_grad_batches=0", "1 or more"),
        ("max_time=soon", "duration"),
        ("epochs=3", "epochs"),
    ],
)
def test_or_is_refused_in_one_line(setting, message):
    with pytest.raises(SeamlineError, match=message) as caught:
        fit(f"++trainer.{setting}")
    assert "\n" not in str(caught.value)


@pytest.mark.parametrize(
    ("settings", "message"),
    [
        ({"model": "shape"}, "model must be one of"),
        ({"lr": 0.1}, "no setting 'lr'"),
        ({"hidden": "wide"}, "hidden must be a whole number"),
        ({"segments": 2, "regimes": 2}, "not both"),
    ],
)
def test_the_module_checks_its_settings(settings, message):
    with pytest.raises(SeamlineError, match=message):
        SeamlineModule(**settings)


def test_the_module_asks_for_its_data_module():
    with pytest.raises(SeamlineError, match="datamodule=SeamlineDataModule"):
        Trainer(accelerator="cpu", logger=False).fit(SeamlineModule(3), [1, 2])


@pytest.fixture
def on_a_mac(monkeypatch):
    monkeypatch.setattr(MPSAccelerator, "is_available", staticmethod(lambda: True))
    monkeypatch.setattr("lightning_fabric.accelerators.MPSAccelerator.is_available", lambda: True)


@pytest.mark.parametrize("setting", ["trainer.accelerator=auto", "~trainer.accelerator"])
def test_on_a_mac_auto_is_the_cpu(setting, on_a_mac):
    assert fit(setting, "trainer.max_steps=1")._checkpoint["global_step"] == 1


@pytest.mark.parametrize("accelerator", ["gpu", "mps"])
def test_a_macs_gpu_is_refused(accelerator, on_a_mac):
    with pytest.raises(SeamlineError, match=r"Mac's GPU.*accelerator to cpu"):
        fit(f"trainer.accelerator={accelerator}")
    with pytest.raises(SeamlineError, match="Mac's GPU"):
        trained(SeamlineModule(3), accelerator=accelerator)
    with pytest.raises(SeamlineError, match="Mac's GPU"):
        seamline.load(KEPT / "format-1-shapes.ckpt").to("mps:0")
