"""The command's files."""

import io
import sys
from argparse import Namespace
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

from memoe_ppl.errors import DataError
from memoe_ppl.files import together


@contextmanager
def outputs(
    options: Namespace, folder: Path | None, names: Sequence[str], others: Sequence[str] = ()
) -> Iterator[dict[str, io.BytesIO]]:
    """A buffer for each of `names`, or none without a `folder`. Enter it before the work starts.

    `others` are what the command writes with other options. Those of an earlier run go with it.
    """
    if folder is None:
        yield {}
        return
    folder = folder.expanduser()
    paths, earlier = [folder / name for name in names], (folder / names[0]).exists()
    outdated = [folder / n for n in others if earlier and n not in names and (folder / n).is_file()]
    try:
        with together(
            paths, overwrite=options.force, make_folders=True, outdated=outdated
        ) as found:
            yield dict(zip(names, found, strict=True))
    except FileExistsError as error:
        raise DataError(f"{error} Pass --force to overwrite it, or change --out.") from None
    for path in outdated:
        print(f"memoe: removed {path}, which was of the earlier run", file=sys.stderr)


def save_figure(axes: Any, file: io.BytesIO) -> None:
    import matplotlib.pyplot as plt  # `predict` need not wait for it

    axes.figure.savefig(file, format="png", dpi=150)
    plt.close(axes.figure)


def draw_unseen() -> None:
    """Call before plotting: the command opens no window."""
    import matplotlib

    matplotlib.use("Agg")
