"""The picture of `cbm-torch inspect --plot`."""

from pathlib import Path

import numpy as np
from matplotlib.colors import LogNorm
from matplotlib.figure import Figure

from cbm_torch._core.plan import Plan
from cbm_torch.io.atomic import replacing
from cbm_torch.matrix import CompressedMatrix

_PIXELS = 200


def draw(
    matrices: dict[str, CompressedMatrix], by_width: dict[int, dict[str, float]], path: Path
) -> None:
    figure = Figure(figsize=(12.5, 4), layout="constrained")
    before, after, speed = figure.subplots(1, 3)
    plans = [matrices[method].storage.structure.plan for method in ("none", "auto")]
    images = [_density(plan) for plan in plans]
    norm = LogNorm(0.3, max(2, images[0].max()))
    for axes, title, plan, image in zip(
        (before, after), ("Before", "After"), plans, images, strict=True
    ):
        shown = axes.imshow(
            image,
            cmap="Blues",
            norm=norm,
            aspect="auto",
            extent=(0, max(1, plan.columns), max(1, plan.rows), 0),
        )
        axes.set(title=f"{title}: {plan.entries:,} entries", xlabel="column", ylabel="row")
        axes.locator_params(nbins=4)
    if plans[1].sums:
        after.set_xlabel(f"column ({plans[1].sums:,} shared sums are not drawn)")
    figure.colorbar(shown, ax=after, label="entries in a pixel")

    for method, label, colour in [
        ("auto", "compressed", "#1769aa"),
        ("none", "our kernel alone", "#8899a8"),
    ]:
        gains = [times["stock"] / times[method] for times in by_width.values()]
        speed.plot(list(by_width), gains, "o-", color=colour, label=label)
    speed.axhline(1, color="black", linewidth=0.8, label="fastest stock product")
    speed.set(xscale="log", xlabel="width of the features", ylabel="times as fast", title="Speed")
    speed.set_xticks(list(by_width), [str(width) for width in by_width])
    speed.minorticks_off()
    speed.set_ylim(bottom=0)
    speed.legend(frameon=False)
    with replacing(path) as file:
        figure.savefig(file, format=path.suffix[1:] or "png", dpi=110)


def _density(plan: Plan) -> np.ndarray:
    """How many of the inputs that rows read fall in each pixel."""
    indptr, terms, _ = plan.arrays
    rows = np.repeat(np.arange(plan.rows), np.diff(indptr[plan.sums :]))
    terms = terms[indptr[plan.sums] :]
    columns = np.where(terms < 0, ~terms, terms).astype(np.int64)
    height, width = (max(1, min(_PIXELS, size)) for size in (plan.rows, plan.columns))
    pixels = rows * height // max(1, plan.rows) * width + columns * width // max(1, plan.columns)
    counts = np.bincount(pixels[columns < plan.columns], minlength=height * width)
    return counts.reshape(height, width)
