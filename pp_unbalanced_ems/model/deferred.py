"""Pyomo components that finish themselves before they show anything, so that no reader meets a part of the model."""

from collections.abc import Callable, Iterator
from typing import Any, Protocol

from pyomo.core.base.block import IndexedBlock
from pyomo.core.base.expression import ExpressionData, ScalarExpression


class Builder(Protocol):
    def build(self, name: str) -> None: ...

    def build_all(self) -> None: ...


class DeferredBlocks(IndexedBlock):
    """While it has a `builder`, a lookup builds that one block, and counting, iterating or copying builds all."""

    builder: Builder | None = None

    def _getitem_when_not_present(self, index: Any) -> Any:
        block = super()._getitem_when_not_present(index)
        if self.builder is not None:
            self.builder.build(index)
        return block

    def __contains__(self, index: Any) -> bool:
        return index in self.index_set() if self.builder is not None else super().__contains__(index)

    def __len__(self) -> int:
        self._finish()
        return int(super().__len__())

    def keys(self, *args: Any, **keywords: Any) -> Iterator[Any]:
        self._finish()
        return super().keys(*args, **keywords)

    def __getstate__(self) -> Any:
        self._finish()
        return super().__getstate__()

    def _create_objects_for_deepcopy(self, *args: Any) -> Any:
        self._finish()  # Pyomo lists the blocks of a copy before it asks for the state
        return super()._create_objects_for_deepcopy(*args)

    def _finish(self) -> None:
        if self.builder is not None:
            self.builder.build_all()


class DeferredTotal(ScalarExpression):
    """A sum over deferred blocks. Using it in an expression builds nothing; looking into it calls `finish` first."""

    finish: Callable[[], None] | None = None

    def __getattribute__(self, name: str) -> Any:
        # Some of Pyomo's walkers read the slot that holds the body, and pass `expr` and `args` by.
        if name in ExpressionData.__slots__ and self.finish is not None:
            self.finish()
        return super().__getattribute__(name)

    def set_value(self, expr: Any) -> Any:
        if self.finish is not None:
            self.finish()
        return super().set_value(expr)
