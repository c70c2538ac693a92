"""What is timed. Each function loads what it needs, and returns a job for a lead at 360 Hz."""

from functools import partial

import numpy as np
from scipy.signal import resample_poly

import ecg_lm
from ecg_lm.applications import Analyzer
from ecg_lm.errors import require
from ecg_lm.pipelines import DELINEATION, load_pipeline

from .measure import HOLTER_RATE, Job


def our_peaks() -> Job:
    return partial(ecg_lm.detect_r_peaks, sampling_rate=HOLTER_RATE)


def our_full_analysis() -> Job:
    """A summary delineates only a sample of the beats, so the rest are asked for too, as the peers do them all."""
    analyzer = Analyzer()

    def job(x: np.ndarray) -> object:
        analysis = analyzer(x, HOLTER_RATE)
        return analysis.summary(), analysis.intervals()

    return job


def our_waves() -> Job:
    return partial(load_pipeline(DELINEATION, "waves"), sampling_rate=HOLTER_RATE)


def sleepecg_peaks() -> Job:
    return partial(require("sleepecg", "peers").detect_heartbeats, fs=HOLTER_RATE)


def neurokit_peaks() -> Job:
    nk = require("neurokit2", "peers")
    return lambda x: nk.ecg_peaks(nk.ecg_clean(x, int(HOLTER_RATE)), int(HOLTER_RATE))[1]["ECG_R_Peaks"]


def neurokit_analysis() -> Job:
    return partial(require("neurokit2", "peers").ecg_process, sampling_rate=int(HOLTER_RATE))


def openecg_peaks() -> Job:
    detect = require("openecg", "peers").detect_qrs
    return lambda x: detect(x, int(HOLTER_RATE))


def openecg_analysis() -> Job:
    report = require("openecg", "peers").report
    return lambda x: report(x, int(HOLTER_RATE))


def openecg_waves() -> Job:
    model = require("openecg.deploy", "peers").Inference(num_threads=2)
    return lambda x: model.predict(resample_poly(x, 25, 36))  # it takes 250 Hz
