"""Allowing for the noise in a covariance that was itself measured from the data.

Let S come from G clusters, with nu = G - 1 degrees of freedom, and let its inverse weight q more
moments than there are parameters. The weights then fit the noise in S: the estimate varies more
than with the true weights, while its usual variance V comes out smaller. For normal moments, by
the algebra of the Wishart distribution,

    (estimate - truth) / sqrt(V (nu + J) / (nu - q))  is Student's t on nu - q degrees of freedom,
    J (nu - q + 1) / (nu q)                           is F on q and nu - q + 1.

So (estimate - truth) / sqrt(V) has the variance nu (nu - 1) / ((nu - q - 1) (nu - q - 2)). Every
estimator gets S times that factor, which leaves its weights alone and widens its intervals.

A statistic may rest on fewer clusters in effect, if few have its column or a few are large (Bell
and McCaffrey 2002). Its variance is then raised further, until a normal 95% interval is Student's.
"""

from typing import NamedTuple

import numpy as np
from scipy import special

from sbi_struct.core.errors import DataError, Notice
from sbi_struct.inference.gmm import JTest
from sbi_struct.model.observed import Covariance
from sbi_struct.results.answer import Answer
from sbi_struct.stats.clusters import student_point

_LEAST_DEGREES = 4  # nu - q. With fewer, the variance above does not exist or hardly does
_CLUSTERS_PER_STATISTIC = 5  # with fewer, optimal weights widen intervals by over a quarter
_MANY_SPARE = 10  # moments, whose weights need over a hundred clusters


class Measured(NamedTuple):
    """How much data lies behind a covariance, and how hard the estimator leans on it."""

    clusters: float
    resamples: float  # of a bootstrap; infinite for a formula
    statistics: int
    spare: int  # q
    effective: np.ndarray  # the clusters that each statistic rests on in effect

    @classmethod
    def of(cls, given: Covariance, kept: np.ndarray, spare: int) -> "Measured | None":
        """For the statistics that are `kept`; None if the count is unknown or infinite."""
        if given.clusters is None or given.clusters == np.inf:
            return None
        effective = np.minimum(given.effective[kept], given.clusters)
        # The weights are as noisy as a typical variance, as far as the algebra above allows.
        typical = max(round(np.median(effective)), 2 * (spare + _LEAST_DEGREES))
        measured = cls(min(given.clusters, typical), given.resamples, len(kept), spare, effective)
        if measured.degrees - spare < _LEAST_DEGREES:
            remedy = "SMM(weighting='diagonal'), match fewer statistics, or use " if spare else ""
            raise DataError(
                f"{measured.source}, too few to estimate with: it needs about "
                f"{spare + _LEAST_DEGREES + 1}. Use {remedy}the covariance that the model implies, "
                "by leaving this one out."
            )
        return measured

    @property
    def degrees(self) -> float:
        """nu. A finite number of resamples adds noise of the same kind as few clusters do."""
        return (self.clusters - 1) / (1 + (self.clusters - 1) / self.resamples)

    @property
    def source(self) -> str:
        resamples = (
            f" and {self.resamples:,} resamples" if self.resamples < 10 * self.clusters else ""
        )
        return (
            f"The covariance of {self.statistics} statistics comes from {self.clusters:,} clusters "
            f"or independent observations{resamples}"
        )

    @property
    def factor(self) -> float:
        """The `widening`, times the correction for measuring about the sample's own mean."""
        return self.widening * self.clusters / (self.clusters - 1)

    @property
    def further(self) -> np.ndarray:
        """For each statistic, the factor on its sd for having fewer clusters than the rest."""
        return np.maximum(student_point(self.effective) / student_point(np.array(self.clusters)), 1)

    def widened(self, covariance: np.ndarray) -> np.ndarray:
        return self.factor * covariance * np.outer(self.further, self.further)

    @property
    def widening(self) -> float:
        nu, q = self.degrees, self.spare
        return nu * (nu - 1) / ((nu - q - 1) * (nu - q - 2))

    def j_test(self, widened: JTest) -> JTest:
        """The test by Hotelling's distribution, from that under the widened covariance."""
        j, q, nu = widened.statistic * self.widening, widened.degrees, self.degrees
        f = j * (nu - q + 1) / (nu * max(q, 1))
        return JTest(j, q, special.fdtrc(q, nu - q + 1, f) if 0 < q <= nu else float("nan"))

    @property
    def note(self) -> str:
        note = f"{self.source}. Its noise widens the intervals by {self.factor**0.5 - 1:.0%}."
        if (most := self.further.max()) < 1.01:
            return note
        least = self.effective.min()
        return f"{note} A statistic with {least:.1f} clusters in effect has {most - 1:.0%} more sd."

    @property
    def warnings(self) -> list[str]:
        if not self.spare or self.degrees + 1 >= _CLUSTERS_PER_STATISTIC * self.statistics:
            return []
        message = (
            f"{self.source}, so weights from it are noisy. The intervals were made "
            f"{self.factor**0.5:.1f} times as wide to allow for that, which is exact only for "
            "normal statistics. Fewer statistics, SMM(weighting='diagonal') or the model's own "
            "covariance may give narrower ones."
        )
        return [Notice("few-clusters", message)]


def describe_uncounted(answer: Answer, spare: int) -> None:
    """Say that a covariance without a count was taken as exact. With many moments it matters."""
    message = (
        "The covariance was taken as exact, since it does not say how many clusters or "
        f"independent observations it comes from. With fewer than about {10 * (spare + 3):,}, the "
        "intervals are too narrow. Pass that count as clusters=, or math.inf if it is exact."
    )
    if spare >= _MANY_SPARE:
        answer.warnings.append(Notice("uncounted-covariance", message))
    else:
        answer.notes.append(message)
