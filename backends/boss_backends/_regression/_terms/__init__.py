"""One file a kind of term. To add one, write its file and list it here."""

from .areas import BYM2, Besag
from .cyclic import Cyclic
from .field import Field
from .protocol import Called
from .series import Series
from .smooths import Seasonal, Smooth

CALLED: dict[str, type[Called]] = {
    "s": Smooth,
    "seasonal": Seasonal,
    "cyclic": Cyclic,
    "ar1": Series,
    "matern": Field,
    "besag": Besag,
    "bym2": BYM2,
}
