"""Small files in each binary or vendor format, written from their specifications."""

import base64
import binascii
import json
import struct
import zlib

import edfio
import h5py
import numpy as np
import openpyxl
import pandas as pd
import pydicom
from pydicom.dataset import Dataset, FileMetaDataset

from ecg_lm.io.leads import STANDARD_LEADS
from tests.helpers import twelve_leads, write_wfdb

RATE = 250
COUNTS = np.rint(twelve_leads(6, RATE) * 200).astype("<i2")  # of 5 µV
TWELVE = COUNTS / 200
CODES = [1, 2, 61, 62, 63, 64, 3, 4, 5, 6, 7, 8]
STORED = [0, 1, *range(6, 12)]
SECRET = "Secretname"


def _item(**elements):
    item = Dataset()
    item.update(elements)
    return item


def dicom_group(columns=range(12), rows=slice(None), order="<", scheme="SCPECG", codes=CODES, **elements):
    counts = COUNTS[rows, list(columns)]
    prefix = {"SCPECG": "5.6.3-9-", "MDC": "2:"}[scheme]
    channels = [
        _item(
            ChannelSourceSequence=[
                _item(CodeValue=f"{prefix}{codes[c]}", CodingSchemeDesignator=scheme, CodeMeaning="?")
            ],
            ChannelSensitivity=5,
            ChannelSensitivityUnitsSequence=[_item(CodeValue="uV")],
        )
        for c in columns
    ]
    group = _item(
        NumberOfWaveformSamples=len(counts),
        NumberOfWaveformChannels=len(channels),
        SamplingFrequency=RATE,
        WaveformBitsAllocated=16,
        WaveformSampleInterpretation="SS",
        ChannelDefinitionSequence=channels,
        **{"WaveformOriginality": "ORIGINAL"} | elements,
    )
    group.add_new("WaveformData", "OW", counts.astype(f"{order}i2").tobytes())
    return group


def dicom(path, groups=None, syntax=pydicom.uid.ExplicitVRLittleEndian):
    dataset = _item(SOPClassUID=pydicom.uid.TwelveLeadECGWaveformStorage, SOPInstanceUID="1.2", PatientName=SECRET)
    dataset.WaveformSequence, dataset.file_meta = groups or [dicom_group()], FileMetaDataset()
    dataset.file_meta.TransferSyntaxUID = syntax
    pydicom.dcmwrite(path, dataset, enforce_file_format=True)


def muse(path, kind="Rhythm", prologue='<!DOCTYPE RestingECG SYSTEM "restecg.dtd">'):
    leads = "".join(
        f"<LeadData><LeadSampleCountTotal>{len(COUNTS)}</LeadSampleCountTotal><LeadID>{STANDARD_LEADS[c]}</LeadID>"
        "<LeadAmplitudeUnitsPerBit>5</LeadAmplitudeUnitsPerBit><LeadAmplitudeUnits>MICROVOLTS</LeadAmplitudeUnits>"
        f"<LeadDataCRC32>{zlib.crc32(COUNTS[:, c].tobytes())}</LeadDataCRC32>"
        f"<WaveFormData>{base64.b64encode(COUNTS[:, c].tobytes()).decode()}</WaveFormData></LeadData>"
        for c in STORED
    )
    path.write_text(
        f'<?xml version="1.0"?>{prologue}<RestingECG><PatientDemographics><PatientLastName>{SECRET}</PatientLastName>'
        f"</PatientDemographics><Waveform><WaveformType>{kind}</WaveformType><SampleBase>{RATE}</SampleBase>{leads}"
        "</Waveform></RestingECG>"
    )


def aecg(path):
    """With aVR upside down."""
    leads = "".join(
        f'<component><sequence><code code="MDC_ECG_LEAD_{name.upper().replace("AVR", "AVRneg")}"/><value>'
        f'<origin value="0" unit="uV"/><scale value="{-5 if name == "aVR" else 5}" unit="uV"/>'
        f"<digits>{' '.join(map(str, counts))}</digits></value></sequence></component>"
        for name, counts in zip(STANDARD_LEADS, COUNTS.T, strict=True)
    )
    path.write_text(
        '<AnnotatedECG xmlns="urn:hl7-org:v3"><component><series><code code="RHYTHM"/><component><sequenceSet>'
        '<component><sequence><code code="TIME_RELATIVE"/><value><increment value="4" unit="ms"/></value></sequence>'
        f"</component>{leads}</sequenceSet></component></series></component></AnnotatedECG>"
    )


def philips(path):
    """Uncompressed, and closed by a calibration pulse."""
    counts = np.concatenate([COUNTS, np.repeat([0, 200, 0], [100, 100, 50])[:, None] * np.ones(12, int)])
    path.write_text(
        '<?xml version="1.0" encoding="utf-16"?><restingecgdata><documentinfo><documenttype>PhilipsECG</documenttype>'
        "<documentversion>1.04</documentversion></documentinfo><dataacquisition><signalcharacteristics>"
        f"<samplingrate>{RATE}</samplingrate><resolution>5</resolution></signalcharacteristics></dataacquisition>"
        f'<waveforms><parsedwaveforms dataencoding="Base64" numberofleads="12" leadlabels="{" ".join(STANDARD_LEADS)}" '
        f'durationperchannel="7000" samplespersecond="{RATE}" resolution="5">'
        f"{base64.b64encode(counts.T.astype('<i2').tobytes()).decode()}</parsedwaveforms></waveforms></restingecgdata>",
        "utf-16",
    )


def scp(path, first=1, last=None):
    def checked(content):
        return struct.pack("<H", binascii.crc_hqx(content, 0xFFFF)) + content

    def section(number, body):
        reserved = b"" if number else b"SCPECG"
        return checked(struct.pack("<HIBB6s", number, 16 + len(body), 20, 20, reserved) + body)

    leads = bytes([8, 0x44]) + b"".join(struct.pack("<IIB", first, last or len(COUNTS), CODES[c]) for c in STORED)
    rhythm = struct.pack("<HHBB8H", 5000, 4000, 0, 0, *[2 * len(COUNTS)] * 8) + COUNTS[:, STORED].T.tobytes()
    patient = struct.pack("<BH", 0, 11) + SECRET.encode() + b"\0\xff\0\0\0"
    sections = {1: section(1, patient), 3: section(3, leads), 6: section(6, rhythm)}
    pointers, at = struct.pack("<HII", 0, 136, 7), 143
    for number in range(1, 12):
        size = len(sections.get(number, b""))
        pointers, at = pointers + struct.pack("<HII", number, size, at * bool(size)), at + size
    content = section(0, pointers) + b"".join(sections.values())
    path.write_bytes(checked(struct.pack("<I", len(content) + 6) + content))


def ishne(path, counts=COUNTS, claimed=None):
    header = bytearray(b"ISHNE1.0".ljust(28, b"\0") + SECRET.encode().ljust(494, b"\0"))
    struct.pack_into("<4i", header, 10, 6, len(counts) if claimed is None else claimed, 522, 528)
    struct.pack_into("<16h", header, 150, 23, 59, 58, 12, *range(5, 17))
    struct.pack_into("<12h", header, 206, *[5000] * 12)
    struct.pack_into("<h", header, 272, RATE)
    path.write_bytes(header + b"a note" + counts.tobytes())


def cardiosoft(path, section="StripData"):
    scale = f'<SampleRate units="Hz">{RATE}</SampleRate><Resolution units="uVperLsb">5</Resolution>'
    if section == "StripData":
        leads = zip(STANDARD_LEADS, COUNTS.T, strict=True)
        body = "".join(f'<WaveformData lead="{n}">\n\t{",".join(map(str, x))}</WaveformData>' for n, x in leads)
    else:
        seconds = COUNTS.reshape(-1, RATE, 12).transpose(0, 2, 1).ravel()
        body = f"<LeadOrder>{','.join(STANDARD_LEADS)}</LeadOrder>"
        body += f"<FullDisclosureData>{','.join(map(str, seconds))},</FullDisclosureData>"
    median = f'<RestingECGMeasurements><MedianSamples>{scale}<WaveformData lead="I">1,2</WaveformData></MedianSamples>'
    path.write_text(
        f'<?xml version="1.0" encoding="ISO-8859-1" ?>\n<CardiologyXML><PatientInfo><PID>{SECRET}é</PID></PatientInfo>'
        f"{median}</RestingECGMeasurements><{section}>{scale}{body}</{section}></CardiologyXML>",
        encoding="latin-1",
    )


def json_lines(path):
    packets = np.split(TWELVE, len(TWELVE) // 50)
    lines = [
        {"who": SECRET, "timestamp": 1.7e12 + 200 * i, "data": dict(zip(STANDARD_LEADS, x.T.tolist(), strict=True))}
        for i, x in enumerate(packets)
    ]
    path.write_text("\n".join(map(json.dumps, lines)), encoding="utf-8")


def fhir(path):
    """Each lead in two parts."""
    parts = [
        {
            "code": {"coding": [{"code": str(131_328 + code)}]},
            "valueSampledData": {
                "origin": {"value": -50, "code": "uV"},
                **{"period": 4, "factor": 5, "dimensions": 1, "data": " ".join(map(str, half + 10))},
            },
        }
        for code, counts in zip(CODES, COUNTS.T, strict=True)
        for half in np.split(counts, 2)
    ]
    observation = {"resourceType": "Observation", "subject": {"display": SECRET}, "component": parts}
    path.write_text(json.dumps({"resourceType": "Bundle", "entry": [{"resource": observation}]}))


def matlab_hdf5(path):
    with h5py.File(path, "w", userblock_size=512) as file:

        def put(name, kind, values):
            dataset = file.create_dataset(name, data=values)
            dataset.attrs["MATLAB_class"] = np.bytes_(kind)
            return dataset.ref

        def text(name, value):
            return put(name, "char", np.frombuffer(value.encode("utf-16-le"), "<u2")[:, None])

        put("rec/data", "double", 1000 * TWELVE.T)
        put("rec/fs", "double", [[float(RATE)]])
        text("rec/units", "µV")
        names = [[text(f"#refs#/{i}", name)] for i, name in enumerate(STANDARD_LEADS)]
        put("rec/labels", "cell", np.array(names, h5py.ref_dtype))
    with path.open("r+b") as file:
        file.write(b"MATLAB 7.3 MAT-file")


def workbook(path):
    book = openpyxl.Workbook()
    for row in (["Patient", SECRET], ["Sampling rate (Hz)", RATE]):
        book.active.append(row)
    sheet = book.create_sheet()
    for row in ([f"{lead} (µV)" for lead in STANDARD_LEADS], *(5 * COUNTS).tolist()):
        sheet.append(row)
    book.save(path)


def parquet(path):
    times = pd.to_timedelta(4 * np.arange(len(TWELVE)), "ms")
    pd.DataFrame(TWELVE, times, STANDARD_LEADS).to_parquet(path)


def edf(path):
    ranges = {"physical_range": (-163.84, 163.835), "physical_dimension": "mV"}
    signals = [edfio.EdfSignal(x, RATE, label=name, **ranges) for name, x in zip(STANDARD_LEADS, TWELVE.T, strict=True)]
    edfio.Edf(signals, patient=edfio.Patient(name=SECRET), annotations=[]).write(path)


def wfdb(path):
    path.write_bytes(write_wfdb(path.with_name("source"), TWELVE, RATE, STANDARD_LEADS, "212").read_bytes())


WRITERS = {
    "a.dcm": dicom,
    "muse.xml": muse,
    "aecg.xml": aecg,
    "philips.xml": philips,
    "cardiosoft.xml": cardiosoft,
    "a.jsonl": json_lines,
    "a.scp": scp,
    "a.ecg": ishne,
    "a.json": fhir,
    "v73.mat": matlab_hdf5,
    "a.xlsx": workbook,
    "a.parquet": parquet,
    "a.edf": edf,
    "a.hea": wfdb,
}
