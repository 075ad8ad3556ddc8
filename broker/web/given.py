"""How a route gets its collaborators: it declares `facilities: Given[Facilities]`.

app/server.py says which object stands for each type.
"""

from collections.abc import Mapping
from functools import cache
from typing import TYPE_CHECKING, Annotated, Any, TypeAlias, TypeVar

from fastapi import Depends, Request

Collaborators = Mapping[type, Any]
T = TypeVar("T")


@cache
def _dependency(kind: type) -> Any:
    async def find(request: Request) -> Any:
        return request.app.state.collaborators[kind]

    return Annotated[kind, Depends(find)]


if TYPE_CHECKING:
    Given: TypeAlias = Annotated[T, "given by app/server.py"]
else:

    class Given:
        def __class_getitem__(cls, kind: type) -> Any:
            return _dependency(kind)
