"""One file a kind of term. To add one, write its file and list it here."""

from .areas import BesagEffect, BYM2Effect
from .cyclic import CyclicEffect
from .field import FieldEffect
from .protocol import Called
from .series import SeriesEffect
from .smooths import SeasonalEffect, SmoothEffect

CALLED: dict[str, type[Called]] = {
    "s": SmoothEffect,
    "seasonal": SeasonalEffect,
    "cyclic": CyclicEffect,
    "ar1": SeriesEffect,
    "matern": FieldEffect,
    "besag": BesagEffect,
    "bym2": BYM2Effect,
}
