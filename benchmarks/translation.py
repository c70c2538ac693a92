"""Filling gaps in PPG and arterial pressure."""

from collections.abc import Iterator

from ecg_lm.recipes import translator

from .tables import Table


def translation() -> Iterator[Table]:
    rows = [
        {
            "Channel and method": name.replace(" test", ""),
            "Correlation": report["correlation"],
            "Mean over patients": report["patient_correlation"],
            "RMS error": report["rmse"],
            "Gaps": report["support"],
            "Patients": report["patients"],
        }
        for name, report in translator.evaluate("translator").items()
    ]
    yield Table(
        "translation",
        "Ten-second gaps, one every 30 s, in the unseen test subjects of bidmc and ecg-abp. The shipped `translator` "
        "had 2 epochs of 18,000 gaps. The error is in standard deviations of the subject's channel.",
        rows,
    )
