"""Magnitude images as NIfTI, whose world axes are the physical axes in mm."""

import gzip
from pathlib import Path

import nibabel
import numpy as np

from pdgx.errors import PdgxError, warn
from pdgx.output.result import Result

_MISPLACED = 0.02
"""The share of a voxel by which a slice may miss its place in an even stack."""


def _stack(images: np.ndarray, affines: np.ndarray, title: str) -> tuple[np.ndarray, np.ndarray]:
    """One volume (x, y, z, ...) and its affine from (slices, x, y, z, ...), with the slices sorted by position."""
    if len(images) == 1:
        return images[0], affines[0]
    edges = affines[0, :3, :3]
    if np.abs(np.linalg.solve(edges, affines[:, :3, :3]) - np.eye(3))[:, :, :2].max() > 1e-3:
        raise PdgxError(
            f"{title}: the slices differ in direction or pixel size, and NIfTI has one affine; "
            "save as .png, .mrd or .npz, or use image() and affine()."
        )
    corners = np.linalg.solve(edges, affines[:, :3, 3].T).T
    axis = 2 if images.shape[3] == 1 else int(np.ptp(corners, axis=0).argmax())
    order = np.argsort(corners[:, axis], kind="stable")
    corners, affine, depth = corners[order], affines[order[0]].copy(), images.shape[1 + axis]
    step = depth * np.eye(3)[axis]
    if depth == 1 and np.ptp(corners[:, axis]) > _MISPLACED:
        step = (corners[-1] - corners[0]) / (len(corners) - 1)
        affine[:3, axis] = edges @ step
    miss = corners - corners[0] - np.outer(np.arange(len(corners)), step)
    if np.abs(miss).max() > _MISPLACED:
        warn(
            f"{title}: the slices or slabs do not form an even stack, so the NIfTI affine misplaces one by "
            f"{1e3 * np.linalg.norm(miss @ edges.T, axis=1).max():.3g} mm; affine() and .mrd have the true positions."
        )
    return np.concatenate(images[order], axis=axis), affine


def write(result: Result, path: Path) -> None:
    """Write (x, y, z or slice, repetition, echo); either of the last two is left out if its length is one."""
    images = result.image(squeeze=False)[:, :, :, 0].transpose(2, 3, 4, 5, 0, 1)
    images = images.reshape(*images.shape[:4], *(size for size in images.shape[4:] if size > 1))
    volume, affine = _stack(images, result.affine(squeeze=False), result._acquisition.title)
    affine = affine * [[1e3], [1e3], [1e3], [1]]
    image = (nibabel.Nifti1Image if max(volume.shape) < 2**15 else nibabel.Nifti2Image)(volume.astype("f4"), affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm")
    image.header["descrip"] = f"pdgx {result.report.version}"
    content = image.to_bytes()
    path.write_bytes(gzip.compress(content, 4, mtime=0) if path.suffix.lower() == ".gz" else content)
