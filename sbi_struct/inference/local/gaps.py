"""How far a fit's own posterior lies from that of the simulations near the data."""

from typing import NamedTuple

import numpy as np

from sbi_struct.results.answer import Answer

# Beyond these gaps from the simulations' posterior, a fit's own is off.
_MOST_SHIFT, _MOST_STRETCH = 0.06, 0.04  # in a mean and an sd, in sds
_MOST_SHARE, _MOST_CORRELATION = 0.035, 0.08  # in a distribution function, and in a correlation
_MOST_LOST = 2.0  # times what the summaries' curvature has gained


class Gaps(NamedTuple):
    """Between a fit's own posterior and the simulations', by parameter."""

    shift: np.ndarray  # of the mean, in the simulations' sds
    ratio: np.ndarray  # of the sds; 1 for a point estimate
    shape: float  # the largest gap in a distribution function or a correlation, over its limit
    tails: np.ndarray | float = 1.0  # how much less sure an sd is than a normal's

    @classmethod
    def of(cls, own: Answer, local: Answer) -> "Gaps":
        sd = local.sd + 1e-150
        shift = (own.estimate - local.estimate) / sd
        if own.values is None or local.values is None:
            return cls(shift, np.ones(len(sd)), 0.0)
        levels, other_sd = np.linspace(0.1, 0.9, 9), own.sd + 1e-150
        cuts = local.quantiles(levels)[:, None, None]
        shares = np.subtract(*(np.mean(one.values <= cuts, (1, 2)) for one in (own, local)))
        links = own.covariance / np.outer(other_sd, other_sd) - local.covariance / np.outer(sd, sd)
        shape = max(np.abs(shares).max() / _MOST_SHARE, np.abs(links).max() / _MOST_CORRELATION)
        kurtosis = np.mean(((local.values - local.estimate) / sd) ** 4, (0, 1))
        return cls(shift, other_sd / sd, shape, np.sqrt(np.maximum(kurtosis - 1, 2) / 2))

    def are_off(self, error: np.ndarray, curvature: float, astray: float) -> bool:
        """`error` is that of the simulations' own posterior, which cannot show smaller gaps.

        If its summaries had to be curved, they have lost something, and a right posterior may be
        narrower. The two means then differ by the root of the difference in their variances, as in
        Hausman's test. But no right one has many draws `astray`, where theirs has none.
        """
        if astray > _MOST_SHARE + error.max() / 4:
            return True
        if np.prod(self.ratio) < 1:
            lost = np.minimum(np.sqrt(1 - self.ratio.clip(0, 1) ** 2), _MOST_LOST * curvature)
            error = np.maximum(error, lost)
        shifted = np.abs(self.shift) > np.maximum(_MOST_SHIFT, 2 * error - _MOST_SHIFT)
        stretched = np.abs(self.ratio - 1) > np.maximum(_MOST_STRETCH, self.tails * error)
        return bool(np.any(shifted | stretched) or self.shape > max(error.max() / _MOST_SHIFT, 1))

    @property
    def described(self) -> str:
        ratio = self.ratio[np.abs(np.log(self.ratio)).argmax()]
        stretch = f", and an sd by a factor of {ratio:.2f}" if ratio != 1 else ""
        return f"a mean by up to {np.abs(self.shift).max():.2f} sds{stretch}"
