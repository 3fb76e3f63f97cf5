"""The frames of a DICOM series form the right volumes, in whatever order they are stored."""

import numpy as np
import pydicom
import pytest
from numpy.testing import assert_array_equal

from tests.files.file_support import denoised, noisy
from tests.files.test_medical import dataset, save
from torchpde._files import read, read_all, write

# Pairs of a slice and a volume. The first slice has its volumes in order, and no other does.
STORED = [(0, 0), (1, 2), (0, 1), (2, 1), (1, 0), (0, 2), (2, 2), (1, 1), (2, 0)]
RIGHT = [[10 * volume + z for z in range(3)] for volume in range(3)]


def plane(z, volume):
    return np.full((4, 4), 10 * volume + z, "u2")


def item(**attributes):
    (items := [pydicom.Dataset()])[0].update(attributes)
    return items


def read_slices(folder, describe):
    paths = [folder / f"{number}.dcm" for number in range(len(STORED))]
    for number, (z, volume) in enumerate(STORED):
        ds = dataset(plane(z, volume), z, InstanceNumber=number + 1)
        describe(ds, z, volume)
        save(ds, paths[number])
    return read_all(paths)[0].data[..., 0, 0].tolist()


@pytest.mark.parametrize(
    ("keyword", "values"),
    [
        ("DiffusionBValue", [1000.0, 0.0, 500.0]),
        ("DiffusionGradientOrientation", [[1.0, 0.0, 0.0], [0.0, 0.0, 1.0], [0.0, 1.0, 0.0]]),
        ("EchoTime", [9, 10, 100]),
        ("EchoNumbers", [1, 2, 3]),
        ("InversionTime", [900, 300, 100]),
        ("TriggerTime", [0, 90, 180]),
        ("AcquisitionTime", ["095959.5", "100000", "100001"]),
        ("TemporalPositionIdentifier", [1, 2, 3]),
        ("ImageType", [["ORIGINAL", "PRIMARY", part] for part in "MPI"]),
    ],
)
def test_what_tells_the_volumes_of_a_series_apart(tmp_path, keyword, values):
    assert read_slices(tmp_path, lambda ds, _, v: setattr(ds, keyword, values[v])) == RIGHT


def test_a_vendors_own_b_value(tmp_path):
    def describe(ds, _, volume):
        ds.private_block(0x19, "SIEMENS MR HEADER", create=True).add_new(0x0C, "IS", 500 * volume)

    assert read_slices(tmp_path, describe) == RIGHT


def test_b_values_that_vary_by_slice_do_not_overrule_the_time(tmp_path):
    def describe(ds, z, volume):
        ds.DiffusionBValue, ds.AcquisitionNumber = 1000.0 + (z - 1) * 5 * volume, volume

    assert read_slices(tmp_path, describe) == RIGHT


@pytest.mark.parametrize(
    "groups",
    [
        lambda z, v: {"FrameContentSequence": item(DimensionIndexValues=[1, z + 1, v + 1])},
        lambda z, v: {"FrameContentSequence": item(DimensionIndexValues=[v + 1, 3 - z])},
        lambda z, v: {"FrameContentSequence": item(TemporalPositionIndex=v + 1)},
        lambda z, v: {"MREchoSequence": item(EffectiveEchoTime=5.0 * v)},
        lambda z, v: {"MRDiffusionSequence": item(DiffusionBValue=[700.0, 0.0, 1400.0][v])},
        lambda z, v: {
            "MRDiffusionSequence": item(
                DiffusionGradientDirectionSequence=item(
                    DiffusionGradientOrientation=np.eye(3)[v].tolist()
                )
            )
        },
    ],
)
def test_enhanced_frames_are_sorted_and_written_back_where_they_were(tmp_path, groups):
    ds = dataset(np.stack([plane(*pair) for pair in STORED]))
    ds.PerFrameFunctionalGroupsSequence = [
        item(PlanePositionSequence=item(ImagePositionPatient=[0, 0, z]), **groups(z, volume))[0]
        for z, volume in STORED
    ]
    save(ds, tmp_path / "a.dcm")
    picture = read(tmp_path / "a.dcm")
    assert picture.data[..., 0, 0].tolist() == RIGHT
    write(tmp_path / "b.dcm", picture)
    assert_array_equal(pydicom.dcmread(tmp_path / "b.dcm").pixel_array, ds.pixel_array)


@pytest.mark.parametrize("syntax", ["1.2.840.10008.1.2", "1.2.840.10008.1.2.1"])
def test_no_icon_stays_at_any_depth(tmp_path, syntax):
    icon = dataset(noisy(8, 8, seed=1))
    del icon.file_meta
    ds = dataset(noisy(), IconImageSequence=[icon])
    ds.ReferencedImageSequence = item(ReferencedFrameNumber=1, IconImageSequence=[icon])
    block = ds.private_block(0x09, "VENDOR", create=True)
    block.add_new(0x10, "SQ", [icon])
    block.add_new(0x11, "OB", b"\xff\xd8\xff\xe0" + icon.PixelData)
    block.add_new(0x12, "OB", b"calibration.")
    ds.file_meta.TransferSyntaxUID = syntax
    save(ds, tmp_path / "a.dcm")
    content = denoised(tmp_path / "a.dcm").read_bytes()
    assert icon.PixelData not in content
    assert b"calibration." in content
