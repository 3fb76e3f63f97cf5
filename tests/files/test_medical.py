"""NIfTI and DICOM, read back by ITK."""

import gzip

import nibabel
import numpy as np
import pydicom
import pytest
import SimpleITK as sitk
import tifffile
from numpy.testing import assert_allclose, assert_array_equal
from pydicom import uid

from tests.files.file_support import denoised, expected, names, noisy, only_line, run
from torchpde._cli import main

AFFINE = np.array([[0, -0.5, 0, 10], [0.5, 0, 0, -20], [0, 0, 3, 5], [0, 0, 0, 1]])
SPACING = (3, 0.5, 0.5)
VOLUME = noisy(6, 12, 16, dtype=np.int16, white=2000) - 1000


def assert_same_place(image, other):
    for part in ("GetSize", "GetSpacing", "GetOrigin", "GetDirection"):
        assert_allclose(getattr(image, part)(), getattr(other, part)(), atol=1e-5)


@pytest.mark.parametrize(
    ("name", "kind", "order"),
    [("a.nii", nibabel.Nifti1Image, ">"), ("a.NII.GZ", nibabel.Nifti2Image, "<")],
)
def test_nifti_changes_in_its_voxels_alone(tmp_path, name, kind, order):
    image = kind(VOLUME.T, AFFINE, kind.header_class(endianness=order), dtype=np.int16)
    image.header.set_slope_inter(0.25, -7)
    image.header["descrip"] = b"a scan"
    image.header.extensions.append(nibabel.nifti1.Nifti1Extension("comment", b"kept"))
    image.to_filename(tmp_path / name)
    before = nibabel.load(tmp_path / name)
    after = nibabel.load(denoised(tmp_path / name, "--sigma", "20"))
    assert after.header.binaryblock == before.header.binaryblock
    assert after.header.extensions == before.header.extensions
    # The 20 are real units, of which a stored one is a quarter.
    want = expected(VOLUME, sigma=80, spacing=SPACING) * 0.25 - 7
    assert_array_equal(after.get_fdata().T, want)


def test_nifti_time_points_stay_apart(tmp_path):
    data = np.stack([VOLUME, VOLUME[::-1] + 500]).astype(np.float32)
    nibabel.Nifti1Image(data.T, AFFINE).to_filename(tmp_path / "a.nii.gz")
    result = sitk.ReadImage(denoised(tmp_path / "a.nii.gz"))
    assert_same_place(result, sitk.ReadImage(tmp_path / "a.nii.gz"))
    want = [expected(volume, spacing=SPACING) for volume in data]
    assert_allclose(sitk.GetArrayFromImage(result), want, atol=0.01)


def test_a_wrong_gzip_checksum_is_noticed(tmp_path, capsys):
    data = np.random.default_rng(0).integers(0, 256, (40, 40, 40), np.uint8)
    content = bytearray(gzip.compress(nibabel.Nifti1Image(data, AFFINE).to_bytes(), 0))
    content[30000] ^= 1
    (tmp_path / "a.nii.gz").write_bytes(content)
    assert run(tmp_path / "a.nii.gz", tmp_path / "b.nii") == 1
    assert "CRC" in only_line(capsys)


def test_nifti_in_colour(tmp_path):
    data = np.moveaxis(noisy(3, 6, 12, 16), 0, -1).copy()
    rgb = data.view([("R", "u1"), ("G", "u1"), ("B", "u1")])[..., 0]
    nibabel.Nifti1Image(rgb.T, AFFINE).to_filename(tmp_path / "a.nii")
    result = sitk.GetArrayFromImage(sitk.ReadImage(denoised(tmp_path / "a.nii")))
    assert_array_equal(result, expected(data, channel_axis=-1, spacing=SPACING))


def test_voxel_sizes_cross_to_ome_tiff_and_back(tmp_path, capsys):
    image = nibabel.Nifti1Image(VOLUME.T, AFFINE)
    image.header.set_xyzt_units("mm")
    image.to_filename(tmp_path / "a.nii")
    tiff = denoised(tmp_path / "a.nii", "--sigma", "0", name="b.tif")
    assert "drops: affine" in capsys.readouterr().err
    assert_array_equal(tifffile.imread(tiff), VOLUME)
    back = sitk.ReadImage(denoised(tiff, "--sigma", "0", name="c.nii"))
    assert back.GetSpacing() == SPACING[::-1]
    assert_array_equal(sitk.GetArrayFromImage(back), VOLUME)


def test_a_2d_model_on_a_volume_says_so_once(tmp_path, capsys):
    nibabel.Nifti1Image(VOLUME.T, AFFINE).to_filename(tmp_path / "a.nii")
    assert main(["denoise", tmp_path / "a.nii", tmp_path / "b.nii", "--model", "you-kaveh"]) == 0
    assert capsys.readouterr().err.count("slice by slice") == 1


def test_slices_on_request(tmp_path):
    nibabel.Nifti1Image(VOLUME.T, AFFINE).to_filename(tmp_path / "a.nii")
    result = nibabel.load(denoised(tmp_path / "a.nii", "--slices", "--sigma", "80"))
    assert_allclose(result.get_fdata().T, [expected(plane, sigma=80) for plane in VOLUME], atol=1)


def dataset(data, height=0.0, series="1.2.3", photometric="MONOCHROME2", **attributes):
    ds = pydicom.Dataset()
    ds.set_pixel_data(data, photometric, 8 if data.itemsize == 1 else 12)
    ds.SOPClassUID, ds.Modality, ds.PatientName = uid.CTImageStorage, "CT", "Doe^Jane"
    ds.StudyInstanceUID, ds.SeriesInstanceUID = "1.2", series
    ds.ImageType = ["ORIGINAL", "PRIMARY", "AXIAL"]
    ds.ImageOrientationPatient, ds.ImagePositionPatient = [0, 1, 0, -1, 0, 0], [4, -9, height]
    ds.PixelSpacing, ds.RescaleSlope, ds.RescaleIntercept = [0.5, 0.8], 1, -1024
    ds.update(attributes)
    return ds


def save(ds, path):
    path.parent.mkdir(exist_ok=True)
    ds.save_as(path, enforce_file_format=True)


def write_series(folder, heights=range(0, 18, 3), slopes=(1,) * 6):
    """Neither the names nor the instance numbers are in the order of the slices."""
    paths = [folder / f"IM{number}" for number in (3, 10, 1, 7, 2, 5)]
    for path, plane, height, slope in zip(paths, VOLUME, heights, slopes, strict=True):
        ds = dataset(plane // slope, height, InstanceNumber=int(path.name[2:]), RescaleSlope=slope)
        save(ds, path)
    return paths


def read_series(folder):
    return sitk.ReadImage(sitk.ImageSeriesReader.GetGDCMSeriesFileNames(str(folder)))


def stored(folder, paths):
    return np.array([pydicom.dcmread(folder / path.name).pixel_array for path in paths])


def test_a_dicom_series_is_a_volume_and_a_new_series(tmp_path):
    paths = write_series(tmp_path / "in")
    out = denoised(tmp_path / "in")
    assert names(out) == names(tmp_path / "in")
    assert_same_place(read_series(out), read_series(tmp_path / "in"))
    want = expected(VOLUME, spacing=(3, 0.5, 0.8)) - 1024
    assert_array_equal(sitk.GetArrayFromImage(read_series(out)), want)
    old, new = ([pydicom.dcmread(at / p.name) for p in paths] for at in (tmp_path / "in", out))
    assert len({ds.SOPInstanceUID for ds in old + new}) == 12
    assert len({ds.SeriesInstanceUID for ds in old + new}) == 2
    assert new[0].file_meta.MediaStorageSOPInstanceUID == new[0].SOPInstanceUID
    assert (new[0].StudyInstanceUID, new[0].PatientName) == ("1.2", "Doe^Jane")
    assert list(new[0].ImageType) == ["DERIVED", "PRIMARY", "AXIAL"]


def test_a_rerun_completes_the_same_series(tmp_path):
    write_series(tmp_path / "in")
    out = denoised(tmp_path / "in")
    lost = (out / "IM7").read_bytes()
    (out / "IM7").unlink()
    (out / "IM1").write_text("mine")
    denoised(tmp_path / "in", "--skip-existing")
    assert ((out / "IM7").read_bytes(), (out / "IM1").read_text()) == (lost, "mine")


def test_a_series_becomes_nifti_in_the_same_place(tmp_path):
    write_series(tmp_path / "in")
    result = sitk.ReadImage(denoised(tmp_path / "in", "--sigma", "0", name="out.nii.gz"))
    assert_same_place(result, read_series(tmp_path / "in"))
    assert_array_equal(sitk.GetArrayFromImage(result), VOLUME - 1024, strict=True)


def test_slices_with_their_own_slopes_are_compared_in_real_values(tmp_path):
    slopes = np.array([1, 2, 4, 1, 2, 4])[:, None, None]
    paths = write_series(tmp_path / "in", slopes=slopes.ravel().tolist())
    result = stored(denoised(tmp_path / "in", "--sigma", "80"), paths)
    want = expected(VOLUME // slopes * slopes * 1.0, sigma=80, spacing=(3, 0.5, 0.8))
    assert_allclose(result, want / slopes, atol=0.501)


def test_uneven_slices_are_not_a_volume(tmp_path, capsys):
    paths = write_series(tmp_path / "in", heights=(0, 3, 6, 30, 33, 36))
    want = [expected(plane, spacing=(0.5, 0.8)) for plane in VOLUME]
    assert_array_equal(stored(denoised(tmp_path / "in"), paths), want)
    assert "one by one" in capsys.readouterr().err


def test_series_and_time_points_in_one_folder_stay_apart(tmp_path):
    volumes = {("1.1", 1): VOLUME, ("1.1", 2): VOLUME + 700, ("1.2", 1): VOLUME[::-1]}
    for (series, time), volume in volumes.items():
        for z, plane in enumerate(volume):
            ds = dataset(plane, 3 * z, series, TemporalPositionIdentifier=time)
            save(ds, tmp_path / "in" / f"{z}-{series}-{time}.dcm")
    out = denoised(tmp_path / "in")
    for (series, time), volume in volumes.items():
        result = stored(out, [out / f"{z}-{series}-{time}.dcm" for z in range(6)])
        assert_allclose(result, expected(volume, spacing=(3, 0.5, 0.8)), atol=1)


def test_an_enhanced_multi_frame_file_is_a_volume(tmp_path):
    order = [2, 0, 1, 5, 4, 3]
    ds = dataset(VOLUME[order])
    ds.PerFrameFunctionalGroupsSequence = [pydicom.Dataset() for _ in order]
    for group, z in zip(ds.PerFrameFunctionalGroupsSequence, order, strict=True):
        group.PlanePositionSequence = [pydicom.Dataset()]
        group.PlanePositionSequence[0].ImagePositionPatient = [0, 0, 3 * z]
    save(ds, tmp_path / "a.dcm")
    result = pydicom.dcmread(denoised(tmp_path / "a.dcm")).pixel_array
    assert_array_equal(result, expected(VOLUME, spacing=(3, 0.5, 0.8))[order])


@pytest.mark.parametrize("syntax", ["implicit", "big-endian", "RLE"])
def test_other_transfer_syntaxes(tmp_path, syntax):
    ds = dataset(VOLUME[0], PixelSpacing=[1, 1])
    if syntax == "RLE":
        ds.compress(uid.RLELossless)
    elif syntax == "implicit":
        ds.file_meta.TransferSyntaxUID = uid.ImplicitVRLittleEndian
    else:
        ds.file_meta.TransferSyntaxUID = uid.ExplicitVRBigEndian
        ds.PixelData = VOLUME[0].byteswap().tobytes()
    pydicom.dcmwrite(tmp_path / "a.dcm", ds, enforce_file_format=True)
    result = sitk.GetArrayFromImage(sitk.ReadImage(denoised(tmp_path / "a.dcm")))
    assert_array_equal(result[0], expected(VOLUME[0]) - 1024)


@pytest.mark.parametrize("compressor", ["JPEG", "JPEG2000"])
def test_lossless_compression_as_itk_writes_it(tmp_path, compressor):
    image = sitk.GetImageFromArray(VOLUME[0])
    sitk.WriteImage(image, tmp_path / "a.dcm", useCompression=True, compressor=compressor)
    assert pydicom.dcmread(tmp_path / "a.dcm").file_meta.TransferSyntaxUID.is_compressed
    assert_array_equal(
        pydicom.dcmread(denoised(tmp_path / "a.dcm")).pixel_array, expected(VOLUME[0])
    )


def test_padding_outside_the_scan_does_not_bleed_in(tmp_path):
    data = np.full((12, 16), 40, np.int16)
    data[:, :5] = -2000
    ds = dataset(data)
    ds.add_new("PixelPaddingValue", "SS", -2000)
    save(ds, tmp_path / "a.dcm")
    result = pydicom.dcmread(denoised(tmp_path / "a.dcm", "--sigma", "2000"))
    assert_array_equal(result.pixel_array, data)


def test_a_damaged_slice_is_named_and_no_part_of_its_series_is_written(tmp_path, capsys):
    broken = write_series(tmp_path / "in")[3]
    broken.write_bytes(broken.read_bytes()[:-50])
    assert run(tmp_path / "in", tmp_path / "out") == 1
    assert broken.name in capsys.readouterr().err
    assert not (tmp_path / "out").exists()


def test_dicom_is_not_made_up(tmp_path, capsys):
    np.save(tmp_path / "a.npy", VOLUME[0])
    assert run(tmp_path / "a.npy", tmp_path / "b.dcm") == 1
    assert "only from DICOM" in only_line(capsys)


def nifti_with(path, *extensions):
    image = nibabel.Nifti1Image(VOLUME.T, AFFINE)
    image.header.extensions.extend(nibabel.nifti1.Nifti1Extension(*each) for each in extensions)
    image.to_filename(path)
    return path


def test_nifti_extensions_keep_nothing_of_the_old_values(tmp_path):
    afni = b'<AFNI_atr\n  ni_type="float"\n  atr_name="%s" >\n -900 900\n</AFNI_atr>\n'
    preview = (0, b"\x89PNG\r\n\x1a\n" + bytes(range(1, 99)))
    source = nifti_with(tmp_path / "a.nii", preview, (4, afni % b"DELTA" + afni % b"BRICK_STATS"))
    result = nibabel.load(denoised(source))
    assert [each.content.strip() for each in result.header.extensions] == [(afni % b"DELTA")[:-1]]
    assert_array_equal(result.get_fdata().T, expected(VOLUME, spacing=SPACING))


def test_a_nifti_with_a_table_of_labels_is_skipped(tmp_path):
    source = nifti_with(tmp_path / "a.nii", (4, b'<AFNI_atr atr_name="VALUE_LABEL_DTABLE" >'))
    assert not denoised(source).exists()
