import numpy as np
import pytest

import switchlib as sw


@pytest.fixture
def read(tmp_path):
    """`read_counts` of a text, of bytes, of a workbook or of a DataFrame, as plain lists."""

    def run(content, *args, **kwargs):
        source = tmp_path / "counts"
        if isinstance(content, str):
            source.write_bytes(content.encode())
        elif isinstance(content, bytes):
            source.write_bytes(content)
        elif hasattr(content, "save"):
            content.save(source)
        else:
            source = content
        found = sw.read_counts(source, *args, **kwargs)
        if "by" in kwargs:
            return {key: counts.tolist() for key, counts in found.items()}
        assert found.dtype == np.int64
        assert found.flags.writeable
        return found.tolist()

    return run
