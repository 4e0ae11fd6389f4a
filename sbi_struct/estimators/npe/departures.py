"""Where `NPE` departs from training one net on Wei and Jiang's loss C3."""

import numpy as np
from jax import Array

from sbi_struct.core.compilation import jit
from sbi_struct.inference.amortized import Design
from sbi_struct.inference.training_set import TrainingSet
from sbi_struct.model.space import ParameterSpace
from sbi_struct.networks.heads import Baseline
from sbi_struct.networks.mixture import Mixture
from sbi_struct.networks.scaling import plain_scaler

MANY_STATISTICS = 32
_MOST_RAISED = 2.0  # a component that lies mostly beyond the constraint is no mode that it cuts
_draw_from_each = jit(Mixture.draw_from_each)


def warm_up_loss(net: Mixture, baseline: Baseline, x: Array, z: Array) -> Array:
    """C3 for the mixture without its net: a linear regression with errors of a learned shape.

    A few thousand simulations fit that well, where the net would overfit before it got as far.
    """
    return -net.log_density(baseline, x, z, plain=True).mean()


def with_kept_weights(
    net: Mixture, baseline: Baseline, x: np.ndarray, space: ParameterSpace, normal: np.ndarray
) -> Mixture:
    """The mixture whose components have their learned weights once the constraint has cut them.

    Training gives a mode its weight, of which some spills over the constraint. To share that out
    among all the modes would leave this one too light.
    """
    z = np.asarray(_draw_from_each(net, baseline, x, normal), float)
    allowed = space.admitted(z.reshape(-1, net.size)).reshape(z.shape[:2]).mean(0)
    return net.reweighted(1 / allowed.clip(1 / _MOST_RAISED))


def with_plain_scaling(usual: list[Design], sample: TrainingSet, wider: bool) -> list[Design]:
    """The usual designs and, with many statistics, others whose inputs are only standardized.

    Normal scores bend the linear relations that many statistics tend to have. The validation loss
    chooses. With `wider`, the added net is twice as wide.
    """
    if sample.statistics.shape[1] <= MANY_STATISTICS:
        return usual
    plain = plain_scaler(sample.screen.scaler, sample.statistics)
    return usual + [Design(tuple(w * (1 + wider) for w in one.hidden), plain) for one in usual]
