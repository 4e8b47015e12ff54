"""One object a family. To add one, write its file and list it here."""

from .beta import BetaFamily
from .binomial import BinomialFamily
from .counts import NegativeBinomialFamily, PoissonFamily, ZeroInflatedPoissonFamily
from .cox import CoxFamily
from .gamma import GammaFamily
from .gaussian import GaussianFamily
from .lifetimes import LogNormalFamily, WeibullFamily
from .ordinal import OrdinalFamily
from .protocol import Family
from .student import StudentTFamily

# With no family given, it is the first that claims the response; or else the first.
FAMILIES: tuple[type[Family], ...] = (
    GaussianFamily,
    StudentTFamily,
    OrdinalFamily,
    BinomialFamily,
    PoissonFamily,
    NegativeBinomialFamily,
    ZeroInflatedPoissonFamily,
    GammaFamily,
    BetaFamily,
    CoxFamily,
    WeibullFamily,
    LogNormalFamily,
)
