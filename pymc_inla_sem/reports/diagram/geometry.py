"""Plane geometry. A point or a size is a complex number, in printer's points, with y upwards."""

from dataclasses import dataclass
from typing import Any

import numpy as np

from pymc_inla_sem.arrays import Array

RIGHT, DOWN = 1 + 0j, -1j


@dataclass(frozen=True, eq=False)
class Shapes:
    """Boxes and ellipses. A box takes its arrows on the two edges that its `axis` runs through."""

    centres: Array
    halves: Array
    is_round: Array
    axes: Array

    def outline(self, which: Any, toward: Any) -> Array:
        """Where the ray from the centre of each of `which` to each of `toward` leaves the shape."""
        centre, half = self.centres[which], self.halves[which]
        ray = toward - centre + 1e-9
        x, y = np.abs(ray.real) / half.real, np.abs(ray.imag) / half.imag
        return np.asarray(centre + ray / np.where(self.is_round[which], np.hypot(x, y), np.maximum(x, y)))

    def attach(self, which: Any, toward: Any) -> Array:
        """Where a path ends. A steep line to a box's centre would cut its neighbours, so it ends on the facing edge."""
        centre, half, axis = self.centres[which], self.halves[which], self.axes[which]
        ray, depth = (toward - centre + 1e-9) / axis, extent(half, axis)
        on_edge = np.sign(ray.real) * depth + 0.6j * extent(half, axis * 1j) * ray.imag / np.abs(ray)
        is_facing = ~self.is_round[which] & (np.abs(ray.real) > 2 * depth + 12)
        return np.where(is_facing, centre + on_edge * axis, self.outline(which, toward))

    @property
    def cores(self) -> Array:
        """Half sizes of boxes that stand in for the shapes when a line is tested against them."""
        return np.asarray(self.halves * np.where(self.is_round, 0.88, 1))


def extent(size: Any, direction: Any) -> Any:
    """The length of a size along a horizontal or vertical direction."""
    return abs(size.real * direction.real) + abs(size.imag * direction.imag)


def reading_direction(side: complex) -> complex:
    """The way that a row runs on this side of its factor: to the right, or down."""
    return DOWN if side.real else RIGHT


def overlaps(centres: Array, halves: Any, other_centres: Array, other_halves: Any) -> Array:
    """Whether each box overlaps each other box. One half size can serve for all."""
    gap, reach = centres[:, None] - other_centres, np.reshape(halves, (-1, 1)) + other_halves
    return np.asarray((np.abs(gap.real) < reach.real) & (np.abs(gap.imag) < reach.imag))


def boxes_near(points: Array, reach: complex, centres: Array, halves: Array) -> Array:
    """The places of the boxes that meet the bounds of some points."""
    low, high = bounds(points, reach)
    gap, room = centres - (low + high) / 2, halves + (high - low) / 2
    return np.flatnonzero((np.abs(gap.real) <= room.real) & (np.abs(gap.imag) <= room.imag))


def covered(centres: Array, half: complex, other_centres: Array, other_halves: Array) -> Array:
    """How many of the other boxes each box overlaps."""
    near = boxes_near(centres, half, other_centres, other_halves)
    return np.asarray(overlaps(centres, half, other_centres[near], other_halves[near]).sum(axis=1))


def cuts(starts: Array, ends: Array, centres: Array, halves: Any) -> Array:
    """Whether each segment passes through each box, by the separating axis theorem."""
    step = (ends - starts)[:, None] / 2
    gap = centres - (starts[:, None] + step)
    x, y = np.abs(step.real), np.abs(step.imag)
    is_beside = np.abs((gap * step.conj()).imag) > x * halves.imag + y * halves.real
    return np.asarray((np.abs(gap.real) < x + halves.real) & (np.abs(gap.imag) < y + halves.imag) & ~is_beside)


def crossings(starts: Array, ends: Array, other_starts: Array, other_ends: Array) -> Array:
    """Whether each segment crosses each other segment. Sharing an end is no crossing."""
    own, other = (ends - starts).conj()[:, None], (other_ends - other_starts).conj()
    gap = other_starts - starts[:, None]
    first, second, turn = (gap * own).imag, (gap * other).imag, (other.conj() * own).imag
    return np.asarray((first * (first + turn) < -1e-6) & (second * (second + turn) < -1e-6))


@dataclass(frozen=True, eq=False)
class Segments:
    """Straight pieces of lines, each with a number that its user gives a meaning."""

    starts: Array
    ends: Array
    marks: Array

    def near(self, points: Array, reach: complex = 0j) -> "Segments":
        """Those whose bounds meet the bounds of some points. In a large diagram that spares nearly all the tests."""
        low, high = bounds(points, reach)
        gap, step = self.starts + self.ends - low - high, self.ends - self.starts
        is_near = np.abs(gap.real) <= np.abs(step.real) + (high - low).real
        is_near &= np.abs(gap.imag) <= np.abs(step.imag) + (high - low).imag
        return Segments(self.starts[is_near], self.ends[is_near], self.marks[is_near])


def nearest_point(line: Array, point: complex) -> complex:
    """On a line through some points."""
    steps = np.diff(line) + 1e-9
    feet = line[:-1] + steps * ((point - line[:-1]) / steps).real.clip(0, 1)
    return complex(feet[np.abs(feet - point).argmin()])


def curve(controls: Array, count: int) -> Array:
    """Points along cubic Bézier curves, whose four control points are on the last axis."""
    t = np.linspace(0, 1, count)
    return np.asarray(controls @ np.array([(1 - t) ** 3, 3 * t * (1 - t) ** 2, 3 * t**2 * (1 - t), t**3]))


def bounds(centres: Array, halves: Any = 0) -> tuple[complex, complex]:
    """The lower left and upper right corners around some boxes."""
    low, high = centres - halves, centres + halves
    return complex(low.real.min(), low.imag.min()), complex(high.real.max(), high.imag.max())
