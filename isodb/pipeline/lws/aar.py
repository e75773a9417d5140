"""Calibrated grating spectra, and what Fabry-Perot spectra share with them (sections 4.4.3 to 4.4.10, and 7.2.8)."""

import numpy as np

from isodb.algorithms import segments
from isodb.algorithms.arrays import Bools, Floats, changes, edges, owners
from isodb.algorithms.averaging import stand_out
from isodb.algorithms.lws import grating
from isodb.algorithms.lws.grating import Measured
from isodb.engine.step import Inputs, Outputs
from isodb.errors import InputError
from isodb.pipeline.lws import optics
from isodb.pipeline.lws.columns import (
    N_DETECTORS,
    clock,
    corrected_spd,
    each_ramp,
    grating_steps,
    long,
    mode_rows,
    ramp_edges,
    shared,
    valid_currents,
    wide,
    wide_flags,
)
from isodb.pipeline.lws.settings import AarSettings
from isodb.schema.lws import instrument as lws
from isodb.schema.values import Columns

_COPIED = ("itk", "detector", "scan", "direction", "raster_point", "raster_line", "line", "mode")
_USED = ("photocurrent", "photocurrent_err", "valid", "status", "active")
_MECHANISM = ("grating_commanded", "grating_position", "grating_position_err", "fp_position")


class Science:
    """The ramps of one mode with the dark, response and drift that hold for them, all by ramp and detector."""

    def __init__(self, inputs: Inputs, is_grating: bool) -> None:
        self.inputs, self.is_grating = inputs, is_grating
        spd = corrected_spd(inputs, [*_COPIED, *_USED, *_MECHANISM])
        self.spd, self.observations = mode_rows(inputs, spd, is_grating)
        groups = inputs.table("lws_groups")
        scans = inputs.table("lws_scans")
        self.itk = shared(self.spd, "itk")
        time = clock(self.itk, self.observations)
        self.group, self.scan = (
            clock(shared(table, "itk_start"), ramp_edges(inputs, name)).searchsorted(time, "right") - 1
            for name, table in (("lws_groups", groups), ("lws_scans", scans))
        )
        self.group_number = shared(groups, "group_number").astype(np.int32)[self.group]
        self.step = grating_steps(self.spd, self.observations) if is_grating else shared(self.spd, "fp_position")
        self.current = Measured(valid_currents(self.spd), wide(self.spd, "photocurrent_err"))
        self.dark = Measured(wide(scans, "dark")[self.scan], wide(scans, "dark_err")[self.scan])
        self.fixed_dark = wide_flags(scans, "fixed_dark")[self.scan]
        self.response = Measured(wide(groups, "response")[self.group], wide(groups, "response_err")[self.group])
        self.rate = wide(groups, "drift")[self.group]
        self.elapsed = (self.itk - shared(groups, "itk_reference")[self.group])[:, None] / lws.ITK_PER_SECOND
        self.drift = 1 + np.nan_to_num(self.rate) * self.elapsed

    def flux(self, spectral: Floats, bandwidth: Measured) -> tuple[Floats, Floats, Floats]:
        """Fluxes in W cm-2 um-1 with their statistical and systematic errors, by ramp and detector."""
        return grating.flux(self.current, self.dark, self.response, self.drift, spectral, bandwidth)

    def results(
        self, observed: Floats, fluxes: tuple[Floats, Floats, Floats], has_response: Bools, nominal: Bools
    ) -> Columns:
        """The columns of `lws_aar` that both modes fill alike."""
        flux, error, systematic = fluxes
        margin = self.inputs.settings(AarSettings).negative_sigmas * np.nan_to_num(self.current.error)
        too_negative = self.current.value < -np.abs(self.dark.value) - margin
        # Where the response all but vanishes, a flux can exceed what its column holds.
        largest = np.fmax(np.abs(flux), np.fmax(error, systematic))
        valid = (largest < np.finfo(np.float32).max) & np.isfinite(flux) & ~too_negative
        follows_glitch = self._stands_out(np.where(valid, flux, np.nan), error)
        valid &= ~follows_glitch
        status = self.spd["status"].to_numpy().astype(np.int32).reshape(valid.shape)
        signs = {
            lws.AFTER_GLITCH: follows_glitch,
            lws.INVALID_FLUX: ~valid,
            lws.NO_RESPONSE: ~has_response,
            lws.ACTIVE: wide_flags(self.spd, "active"),
            lws.POOR_RESPONSE: ~nominal,
            lws.INVALID_PHOTOCURRENT: too_negative,
        }
        for bit, is_set in signs.items():
            status |= np.int32(bit) * is_set
        if_valid = np.where(valid, 1.0, np.nan)
        columns = long(
            {
                "tdt": owners(self.observations).astype(np.int32),
                "group_number": self.group_number,
                "mechanism_step": self.step.astype(np.int32),
            },
            {
                "wavelength": observed * self._doppler_factor()[:, None],
                "flux": flux * if_valid,
                "flux_err": error * if_valid,
                "flux_sys_err": systematic * if_valid,
                "valid": valid,
                "nominal": nominal,
                "fixed_dark": self.fixed_dark,
                "drift_corrected": np.isfinite(self.rate),
                "status": status,
            },
        )
        return columns | {name: self.spd[name] for name in _COPIED}

    def _stands_out(self, flux: Floats, error: Floats) -> Bools:
        """By ramp and detector: whether it lies above its repeats, as after a glitch under the threshold (6.1)."""
        found = np.zeros(flux.shape, bool)
        sigmas = self.inputs.settings(AarSettings).glitch_sigmas
        if not sigmas:
            return found
        order, n_shared = segments.sorted_runs(self.observations, np.ones(len(flux), bool), self.group, self.step)
        position = np.cumsum(n_shared < 2)
        # Each observation's detectors in turn, and each detector's ramps by position.
        blocks = zip(self.observations[:-1].tolist(), self.observations[1:].tolist(), strict=True)
        cells = np.concatenate(
            [(order[a:b] * N_DETECTORS + np.arange(N_DETECTORS)[:, None]).ravel() for a, b in blocks]
        )
        cells = cells[(np.isfinite(flux) & (error > 0)).take(cells)]
        of_ramps = np.empty_like(position)
        of_ramps[order] = position
        ramp, detector = np.divmod(cells, N_DETECTORS)
        series = edges(changes(owners(self.observations)[ramp]))
        found.put(
            cells, stand_out(changes(detector, of_ramps[ramp]), flux.take(cells), error.take(cells), sigmas, series)
        )
        return found

    def _doppler_factor(self) -> Floats:
        inputs = self.inputs
        if not inputs.settings(AarSettings).velocity_correction:
            return np.ones(len(self.itk))
        if None in inputs.fact("velocity"):
            raise InputError(
                f"no header gives the velocities TREFDOP1 to 3; ingest LSPD{inputs.tdt} or LSAN{inputs.tdt}, "
                f"or set {'lws_aar' if self.is_grating else 'lws_fabry_perot'}.velocity_correction to false"
            )
        times = np.split(self.itk.astype(float), self.observations[1:-1])
        samples = (map(np.array, inputs.fact(name)) for name in ("velocity_itk", "velocity"))
        return np.concatenate(list(map(grating.doppler_factor, times, *samples)))


def calibrate(inputs: Inputs) -> Outputs:
    """From the photocurrents of grating ramps to `lws_aar`: wavelengths in um, and fluxes in W cm-2 um-1."""
    ramps = Science(inputs, is_grating=True)
    geometry = inputs.calibration_as("lcgw", optics.geometry)
    position = each_ramp(ramps.spd, "grating_position")
    observed = grating.wavelength(position, geometry)
    shifted = grating.wavelength(position + each_ramp(ramps.spd, "grating_position_err"), geometry)
    spectral, nominal = inputs.calibration_as("lcgr", optics.Responses).at(observed)
    fluxes = ramps.flux(spectral, optics.bandwidths(inputs.calibration("lcgb")))
    columns = ramps.results(observed, fluxes, np.isfinite(spectral), nominal)
    return {"lws_aar": columns | {"wavelength_err": np.abs(shifted - observed).ravel(), "transmission": None}}
