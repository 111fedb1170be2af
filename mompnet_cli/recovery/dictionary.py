"""The atoms of one dimension, and their correlation with a signal."""

from typing import NamedTuple

import numpy as np
import tensorflow as tf

from mompnet_cli.physics.aperture import Aperture
from mompnet_cli.recovery.algebra import argmax, conj, power, product
from mompnet_cli.recovery.planar import Planar


class Dictionary(NamedTuple):
    """A unit-norm atoms of length N, for one user or stacked for U users."""

    atoms: tf.Tensor  # complex64 (A, N), or (U, A, N)
    norms: tf.Tensor  # (A,), or (U, A): what each response was divided by
    # Set if the atoms are columns of a DFT of length A: the element at each of its leading
    # inputs, or N for a gap.
    fft_inputs: tf.Tensor | None = None

    @classmethod
    def from_atoms(cls, atoms: np.ndarray) -> "Dictionary":
        """From any atoms (U, A, N), which are scaled to unit norm."""
        norms = np.sqrt(np.sum(atoms.real**2 + atoms.imag**2, axis=-1, dtype=float))
        unit = atoms * (1 / norms[..., None]).astype(atoms.real.dtype)
        return cls(tf.constant(unit.astype(np.complex64, copy=False)), tf.constant(norms))

    @classmethod
    def from_aperture(cls, aperture: Aperture, grid: np.ndarray) -> "Dictionary":
        """The responses of `aperture` at the coordinates `grid` (A,)."""
        dictionary = cls.from_atoms(aperture.response(grid[None], np.complex64))
        return dictionary._replace(fft_inputs=_fft_inputs(aperture, grid))

    def of_user(self, user: tf.Tensor) -> "Dictionary":
        return self._replace(atoms=of_user(self.atoms, user), norms=of_user(self.norms, user))

    def thinned(self, stride: int) -> "Dictionary":
        """Every `stride`-th atom. The stride must divide the number of atoms."""
        return self._replace(atoms=self.atoms[:, ::stride], norms=self.norms[:, ::stride])

    def atom(self, index: tf.Tensor) -> tf.Tensor:
        return tf.gather(self.atoms, index)

    def correlate(self, signals: tf.Tensor) -> tf.Tensor:
        """⟨atom, signal⟩ for (M, N) signals, as (M, A), up to a scale and each atom's phase."""
        count = self.atoms.shape[0]
        if self.fft_inputs is None:
            if signals.shape[0] == 1:
                return conj(Planar.of(self.atoms).along(signals[0]))[None]
            return product(signals, conj(tf.transpose(self.atoms)))
        if self.fft_inputs.shape[0]:
            signals = tf.gather(tf.pad(signals, [[0, 0], [0, 1]]), self.fft_inputs, axis=1)
        padded = tf.pad(signals, [[0, 0], [0, count - signals.shape[1]]])
        return tf.signal.ifft(padded)

    def best_for(self, signal: tf.Tensor) -> tf.Tensor:
        """The index of the atom that holds most of `signal` (N,)."""
        return argmax(power(self.correlate(signal[None])[0]))

    def best_for_covariance(self, covariance: tf.Tensor) -> tf.Tensor:
        """The index that maximizes Re aᴴ C a, the energy along a of columns with C = R Rᴴ."""
        real, imag = tf.math.real(covariance), tf.math.imag(covariance)
        form = tf.concat([tf.concat([real, -imag], 1), tf.concat([imag, real], 1)], 0)
        parts = tf.concat([tf.math.real(self.atoms), tf.math.imag(self.atoms)], 1)
        return argmax(tf.reduce_sum(tf.matmul(parts, form) * parts, 1))


def of_user(stacked: tf.Tensor, user: tf.Tensor) -> tf.Tensor:
    """One user's entry of `stacked`; a single entry, such as the BS's, is everyone's."""
    return stacked[0] if stacked.shape[0] == 1 else tf.gather(stacked, user)


def _fft_inputs(aperture: Aperture, grid: np.ndarray) -> tf.Tensor | None:
    """The layout that turns correlation into an FFT; empty for no gaps, None if there is none."""
    slots = aperture.positions.max() - aperture.positions[0]
    whole = np.rint(slots).astype(int)
    if not (
        aperture.devices == 1
        and (aperture.gains == 1).all()
        and not aperture.coupling.any()
        and np.allclose(grid, np.arange(len(grid)) / len(grid), rtol=0, atol=1e-12)
        and np.allclose(slots, whole, rtol=0, atol=1e-7)
    ):
        return None
    inputs = np.full(whole.max() + 1, aperture.elements, np.int32)
    inputs[whole] = np.arange(aperture.elements)
    in_order = np.array_equal(inputs, np.arange(aperture.elements))
    return tf.constant(inputs[:0] if in_order else inputs)
