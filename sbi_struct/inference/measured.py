"""Allowing for the noise in a covariance that was itself measured from the data.

Let S come from G clusters, with nu = G - 1 degrees of freedom, and let its inverse weight q more
moments than there are parameters. The weights then fit the noise in S: the estimate varies more
than with the true weights, while its usual variance V comes out smaller. For normal moments, by
the algebra of the Wishart distribution,

    (estimate - truth) / sqrt(V (nu + J) / (nu - q))  is Student's t on nu - q degrees of freedom,
    J (nu - q + 1) / (nu q)                           is F on q and nu - q + 1.

So (estimate - truth) / sqrt(V) has the variance nu (nu - 1) / ((nu - q - 1) (nu - q - 2)). Every
estimator gets S times that factor, which leaves its weights alone and widens its intervals.
"""

from typing import Any, NamedTuple

from scipy import special

from sbi_struct.core.errors import DataError
from sbi_struct.core.options import check_count
from sbi_struct.inference.gmm import JTest

_LEAST_DEGREES = 4  # nu - q. With fewer, the variance above does not exist or hardly does
_CLUSTERS_PER_STATISTIC = 5  # with fewer, optimal weights widen intervals by over a quarter


class Measured(NamedTuple):
    """How much data lies behind a covariance, and how hard the estimator leans on it."""

    clusters: int
    resamples: float  # of a bootstrap; infinite for a formula
    statistics: int
    spare: int  # q

    @classmethod
    def of(
        cls, covariance: Any, clusters: int | None, statistics: int, spare: int
    ) -> "Measured | None":
        """None unless the count is given, or `ss.stats` left it in the table's `attrs`."""
        counts = getattr(covariance, "attrs", {})
        if (clusters := counts.get("clusters") if clusters is None else clusters) is None:
            return None
        check_count("clusters", clusters, least=2)
        measured = cls(clusters, counts.get("replications", float("inf")), statistics, spare)
        if measured.degrees - spare < _LEAST_DEGREES:
            remedy = "SMM(weighting='diagonal'), match fewer statistics, or use " * bool(spare)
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
        resamples = f" and {self.resamples:,} resamples" * (self.resamples < 10 * self.clusters)
        return (
            f"The covariance of {self.statistics} statistics comes from {self.clusters:,} clusters "
            f"or independent observations{resamples}"
        )

    @property
    def factor(self) -> float:
        """The `widening`, times the correction for measuring about the sample's own mean."""
        return self.widening * self.clusters / (self.clusters - 1)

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
        return f"{self.source}. Its noise widens the intervals by {self.factor**0.5 - 1:.0%}."

    @property
    def warnings(self) -> list[str]:
        if not self.spare or self.degrees + 1 >= _CLUSTERS_PER_STATISTIC * self.statistics:
            return []
        return [
            f"{self.source}, so weights from it are noisy. The intervals were made "
            f"{self.factor**0.5:.1f} times as wide to allow for that, which is exact only for "
            "normal statistics. Fewer statistics, SMM(weighting='diagonal') or the model's own "
            "covariance may give narrower ones."
        ]
