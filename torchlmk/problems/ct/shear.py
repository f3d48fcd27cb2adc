"""Joseph's projection as a shear, which needs a few numbers for each line of pixels instead of a matrix.

Along parallel rays, line i of the image is shifted by (i − centre)·slope against the central one. Interpolating
the shifted lines and adding them gives the projection on cells 1/sqrt(1 + slope²) pixels wide, which are then shared
out among the detector's bins. The lines are rows for steep rays and columns for flat ones, so that |slope| ≤ 1.
"""

import torch
from torch import Tensor

# Windows are copied in pieces of about this many entries, which stay in the processor's cache.
PIECE = 2**19


class _WindowSums:
    """The map s → out[g, j] = Σ_k lower[g, k]·s[starts[g, k] + j] + upper[g, k]·s[starts[g, k] + j + 1]."""

    def __init__(self, starts: Tensor, lower: Tensor, upper: Tensor, width: int, like: Tensor) -> None:
        self.width, self.num_groups = width, len(starts)
        groups = max(1, PIECE // (starts.shape[1] * (width + 1)))
        weights = torch.stack([lower, upper], dim=1).to(like)
        self.pieces = [
            (indices.flatten().to(like.device), factors)
            for indices, factors in zip(starts.split(groups), weights.split(groups), strict=True)
        ]

    def __call__(self, signal: Tensor) -> Tensor:
        windows = signal.unfold(0, self.width + 1, 1)
        if len(self.pieces) == 1:
            ((indices, factors),) = self.pieces
            sums = torch.bmm(factors, windows.index_select(0, indices).view(len(factors), -1, self.width + 1))
        else:
            # One buffer serves all pieces: allocating each anew fragments the heap, and costs more than the sums.
            buffer = signal.new_empty(len(self.pieces[0][0]), self.width + 1)
            sums = signal.new_empty(self.num_groups, 2, self.width + 1)
            for (indices, factors), part in zip(self.pieces, sums.split(len(self.pieces[0][1])), strict=True):
                copies = torch.index_select(windows, 0, indices, out=buffer[: len(indices)])
                torch.bmm(factors, copies.view(len(factors), -1, self.width + 1), out=part)
        return sums[:, 0, :-1] + sums[:, 1, 1:]


class Shears:
    """The projection along one or more `angles` (float64) and its exact transpose, for tensors like `like`."""

    def __init__(self, size: int, angles: Tensor, num_bins: int, like: Tensor) -> None:
        self.size, self.num_views = size, len(angles)
        cos, sin = angles.cos()[:, None], angles.sin()[:, None]
        by_columns = sin.abs() > cos.abs()
        slope, spacing = torch.where(by_columns, cos / sin, sin / cos), torch.where(by_columns, -sin, cos)
        lines = torch.arange(size, device="cpu")
        shift = (lines.double() - (size - 1) / 2) * slope
        whole, fraction = shift.floor().long(), shift - shift.floor()
        margin = int(whole.abs().max()) + 2
        self.num_cells, self.gap = size + 2 * margin, 2 * margin

        # Rows, then columns, lie end to end with a gap of zeros before and after each.
        starts = (lines + size * by_columns) * (size + self.gap) + self.gap - margin + whole
        self.to_cells = _WindowSums(starts, 1 - fraction, fraction, self.num_cells, like)
        offsets = self.num_cells * torch.arange(self.num_views, device="cpu")[:, None]
        starts = offsets + margin - whole - 1
        self.to_lines = [
            (transposed, _WindowSums(starts[views].T, fraction[views].T, 1 - fraction[views].T, size, like))
            for transposed in (False, True)
            if (views := by_columns[:, 0] == transposed).any()
        ]
        cells, shares = _overlaps(spacing, self.num_cells, num_bins)
        self.cells = (cells + offsets).flatten().to(like.device)
        self.shares = (shares / size).to(like)

    def project(self, image: Tensor) -> Tensor:
        """Shape (size, size) → (views, bins)."""
        size, gap = self.size, self.gap
        signal = image.new_zeros(2 * size + 1, gap + size)
        signal[:size, gap:] = image
        signal[size:-1, gap:] = image.T
        cells = self.to_cells(signal.view(-1)).view(-1)
        return (cells.index_select(0, self.cells).view_as(self.shares) * self.shares).sum(0)

    def backproject(self, sinogram: Tensor) -> Tensor:
        """Shape (views, bins) → (size, size)."""
        cells = sinogram.new_zeros(self.num_views * self.num_cells)
        cells.scatter_add_(0, self.cells, (self.shares * sinogram).reshape(-1))
        first, *second = (sums(cells).T if transposed else sums(cells) for transposed, sums in self.to_lines)
        return first.add_(*second) if second else first.contiguous()


def _overlaps(spacing: Tensor, num_cells: int, num_bins: int) -> tuple[Tensor, Tensor]:
    """The three cells that each bin may touch, and the share of each that it covers; shapes (3, views, bins)."""
    # In units of cells, with cell m covering [m, m + 1].
    centre = (torch.arange(num_bins, device="cpu").double() - (num_bins - 1) / 2) / spacing + num_cells / 2
    low, high = centre - 0.5 / spacing.abs(), centre + 0.5 / spacing.abs()
    cells = low.floor() + torch.arange(3, device="cpu")[:, None, None]
    shares = (torch.minimum(high, cells + 1) - torch.maximum(low, cells)).clamp(min=0)
    return cells.long().clamp(0, num_cells - 1), shares * ((cells >= 0) & (cells < num_cells))
