"""What the studies and benchmarks share: their options, and how they save tables and figures."""

from __future__ import annotations

import argparse
import io
import sys
from collections.abc import Callable
from pathlib import Path
from typing import TYPE_CHECKING, TypeVar

if TYPE_CHECKING:
    from matplotlib.figure import Figure
    from pandas import DataFrame

ROOT = Path(__file__).resolve().parent.parent
RUNS = ROOT / "runs"
DOCS_WIDTH = 1300  # pixels
T = TypeVar("T")


class Study:
    """One run of a script. It reads the command line, and files what the script produces.

    Args:
        about: The script's docstring, shown by `--help`.
        more_options: Adds the script's own options to the parser. They end up in `options`.
    """

    def __init__(
        self,
        about: str | None,
        more_options: Callable[[argparse.ArgumentParser], object] | None = None,
    ) -> None:
        name = Path(sys.argv[0]).stem
        parser = argparse.ArgumentParser(
            description=about, formatter_class=argparse.RawDescriptionHelpFormatter
        )
        scale = parser.add_mutually_exclusive_group()
        scale.add_argument("--quick", action="store_true", help="a small, rough version")
        scale.add_argument("--docs", action="store_true", help="also redraw docs/figures/")
        parser.add_argument("--out", type=Path, metavar="DIR", help=f"default: runs/out/{name}")
        if more_options:
            more_options(parser)
        self.options = parser.parse_args()
        self.quick: bool = self.options.quick
        self.out: Path = self.options.out or RUNS / "out" / (name + "-quick" * self.quick)
        try:
            self.out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            parser.error(f"cannot write to {self.out}: {error.strerror}. Choose another --out.")

    def pick(self, full: T, quick: T) -> T:
        """The setting for the full study, or the one for `--quick`."""
        return quick if self.quick else full

    def table(self, name: str, table: DataFrame, title: str, *, digits: int = 6) -> None:
        """Print a table, and save it as NAME.csv."""
        text = table.to_string(index=False, float_format=lambda x: f"{x:.{digits}g}", na_rep="-")
        print(f"\n{title}\n{text}", flush=True)
        table.to_csv(self.out / f"{name}.csv", index=False)

    def figure(self, name: str, figure: Figure, *, docs: bool = False) -> None:
        """Save a figure as NAME.png and NAME.pdf. `docs` marks one that the manual shows."""
        figure.savefig(self.out / f"{name}.png", dpi=self.pick(200, 80))
        if not self.quick:
            figure.savefig(self.out / f"{name}.pdf", dpi=300)
        if docs and self.options.docs:
            _save_small(figure, ROOT / "docs" / "figures" / f"{name}.png")
        print(f"Saved {self.out / name}.png", flush=True)


def _save_small(figure: Figure, path: Path) -> None:
    """A PNG with a palette, at a third of the usual bytes, since it goes into the repository."""
    from PIL import Image

    buffer = io.BytesIO()
    figure.savefig(buffer, format="png", dpi=min(160, DOCS_WIDTH / figure.get_figwidth()))
    path.parent.mkdir(parents=True, exist_ok=True)
    image = Image.open(buffer).convert("RGB")
    image.quantize(256, Image.Quantize.MAXCOVERAGE, kmeans=1, dither=Image.Dither.NONE).save(
        path, optimize=True
    )
