# FORWARD
# ruff: noqa
BINARY = (
    "It is binary, in no format known here; it may be a recorder's own. Export the waveform as CSV, EDF, WFDB or DICOM."
)
