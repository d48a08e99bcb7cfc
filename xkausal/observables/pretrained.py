"""A fitted model as an observable."""

from typing import Any, Self

from torch import Tensor

from xkausal.observables.base import Observable


class PretrainedFeatures(Observable):
    """What ``observable=model`` stands for. It reads the model's own variables, which only labelled data can name."""

    def __init__(self, operator: Any, description: str) -> None:
        super().__init__()
        self.operator, self.description = operator, description

    def lift(self, states: Tensor) -> Tensor:
        raise self.misused()

    @staticmethod
    def misused() -> ValueError:
        return ValueError(
            "A fitted model is an observable only by itself, for labelled data, and not under protocol='paper'. Pass "
            "observable=model to an analysis of a Dataset that holds the model's variables."
        )

    def untrained_copy(self) -> Self:
        return self
