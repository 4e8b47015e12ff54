"""One object a family. To add one, write its file and list it here."""

from .beta import Beta
from .binomial import Binomial
from .counts import NegativeBinomial, Poisson, ZeroInflatedPoisson
from .cox import Cox
from .gamma import Gamma
from .gaussian import Gaussian
from .ordinal import Ordinal
from .protocol import Family
from .student import StudentT

# With no family given, it is the first that claims the response; or else the first.
FAMILIES: tuple[type[Family], ...] = (
    Gaussian,
    StudentT,
    Ordinal,
    Binomial,
    Poisson,
    NegativeBinomial,
    ZeroInflatedPoisson,
    Gamma,
    Beta,
    Cox,
)
