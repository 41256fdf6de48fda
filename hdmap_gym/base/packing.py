"""A large table of numbers inside a JSON file."""

import base64
import math
import zlib
from typing import Annotated, Any, Literal, Self

import numpy as np
from numpy.typing import NDArray
from pydantic import Field

from hdmap_gym.base.checks import Value
from hdmap_gym.base.errors import InputError
from hdmap_gym.base.limits import check_table_size


class PackedTable(Value):
    """An array's bytes, little-endian and row by row, through zlib and then Base64."""

    dtype: Literal["uint8", "uint16", "float32", "float64"]
    shape: tuple[Annotated[int, Field(ge=1)], ...]
    data: str

    @classmethod
    def of(cls, table: NDArray[Any]) -> Self:
        packed = zlib.compress(table.astype(table.dtype.newbyteorder("<")).tobytes())
        data = base64.b64encode(packed).decode()
        return cls.model_validate({"dtype": table.dtype.name, "shape": table.shape, "data": data})

    def unpacked(self, name: str) -> NDArray[Any]:
        cells, dtype = math.prod(self.shape), np.dtype(self.dtype).newbyteorder("<")
        check_table_size(f"tables.{name}", cells)
        try:
            reader = zlib.decompressobj()
            raw = reader.decompress(base64.b64decode(self.data), cells * dtype.itemsize + 1)
            if reader.eof:  # only then has its checksum been read
                return np.frombuffer(raw, dtype).reshape(self.shape)
        except (ValueError, zlib.error):
            pass
        raise InputError(f"tables.{name}: its data is damaged")
