"""Observables: the dictionaries of functions ψ on which the Koopman operator acts."""

from xkausal.observables.base import Image, Observable
from xkausal.observables.encoders import CNNFeatures, MLPFeatures
from xkausal.observables.prescribed import (
    IdentityFeatures,
    PolynomialFeatures,
    RandomFourierFeatures,
    TimeDelayFeatures,
)

__all__ = [
    "CNNFeatures",
    "IdentityFeatures",
    "Image",
    "MLPFeatures",
    "Observable",
    "PolynomialFeatures",
    "RandomFourierFeatures",
    "TimeDelayFeatures",
]
