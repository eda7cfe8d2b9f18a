"""What training maximises. Each objective owns its batches, loss, schedule and logs."""

from seamline.training.objectives.base import Context, Objective, Schedules
from seamline.training.objectives.elbo import Elbo
from seamline.training.objectives.labelled import Labelled
from seamline.training.objectives.self_training import SelfTraining


def objective_for(context: Context, saved: Schedules) -> Objective:
    if context.data.labels:
        return Labelled(context, saved)
    return SelfTraining(context, saved) if context.config.self_teaching else Elbo(context, saved)
