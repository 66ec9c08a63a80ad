"""Images and masks, whole and damaged."""

import nibabel as nib
import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal
from phantom import OBLIQUE, RAS, brain_mask, bundles, write_scan

from dipy_ebp.io import load_scan
from dipy_ebp.io._images import Image

DATA = bundles()[0]


@pytest.fixture
def files(tmp_path):
    return write_scan(tmp_path)


def test_scan_keeps_its_type_and_values(files):
    data, affine, _, mask = load_scan(*files[:3], mask=files.mask)
    assert data.dtype == np.int16 and mask.dtype == bool
    assert_array_equal(data, DATA)
    assert_array_equal(affine, RAS)
    assert_array_equal(mask, brain_mask())
    assert load_scan(*files[:3]).mask.all()


@pytest.mark.parametrize("name", ["big.nii", "two.nii.gz", "pair.img", "five.nii"])
def test_other_storage_reads_as_nibabel_does(files, name):
    path = files.dwi.with_name(name)
    if name == "big.nii":
        image = nib.Nifti1Image(DATA / 7, RAS, nib.Nifti1Header(endianness=">"))
        image.set_data_dtype(">i2")  # and so scaled
    elif name == "five.nii":
        image = nib.Nifti1Image(DATA[..., None, :], RAS)
    else:
        image = (nib.Nifti1Pair if name == "pair.img" else nib.Nifti2Image)(DATA, RAS)
    image.to_filename(path)
    expected = nib.load(path).get_fdata().squeeze()
    assert_allclose(load_scan(path, *files[1:3]).data, expected, atol=1e-4)


def test_reading_only_the_mask_spans_blocks_of_volumes(tmp_path):
    data, kept = np.tile(DATA, 3), np.arange(96) % 7 > 0
    image = Image(write_scan(tmp_path, data=data).dwi)
    expected = data[..., kept] * brain_mask()[..., None]
    assert_array_equal(image.read(kept, brain_mask()), expected)


def test_float_mask_with_a_trailing_axis(files):
    values = np.where(brain_mask(), 0.5, np.nan)[..., None]
    nib.Nifti1Image(values, RAS).to_filename(files.mask)
    assert_array_equal(load_scan(*files[:3], mask=files.mask).mask, brain_mask())


@pytest.mark.parametrize(
    ("role", "values", "affine", "message"),
    [
        ("dwi", DATA[..., 0], RAS, "the image is 3-D"),
        ("dwi", DATA.astype(np.complex64), RAS, "the data are complex"),
        ("mask", DATA[1:, ..., 0], RAS, r".*\(13, 13, 12\).*\(14, 13, 12\)"),
        ("mask", DATA, RAS, ".* must be one volume"),
        ("mask", DATA[..., 0], OBLIQUE, ".* another grid"),
    ],
)
def test_wrong_image_is_named(files, role, values, affine, message):
    nib.Nifti1Image(values, affine).to_filename(getattr(files, role))
    with pytest.raises(ValueError, match=f"{role}.nii.gz: {message}"):
        load_scan(*files[:3], mask=files.mask)


@pytest.mark.parametrize(
    "damage",
    [
        lambda raw: b"",
        lambda raw: raw[:60],
        lambda raw: raw[: len(raw) // 2],
        lambda raw: raw[:-4],
        lambda raw: raw[:9000] + bytes([raw[9000] ^ 1]) + raw[9001:],
    ],
)
def test_damaged_image_is_named(files, damage):
    files.dwi.write_bytes(damage(files.dwi.read_bytes()))
    with pytest.raises(ValueError, match="dwi.nii.gz: .*truncated or damaged"):
        load_scan(*files[:3])


def test_damage_is_named_from_the_reading_thread(command, files):
    files.dwi.write_bytes(files.dwi.read_bytes()[:-2000])
    assert "truncated or damaged" in command(*files, "--num_threads", "2")[0]


def test_header_that_claims_too_much_is_refused(files):
    header, path = nib.Nifti1Header(), files.dwi.with_name("huge.nii")
    header.set_data_shape((30_000, 30_000, 30_000, 32))
    with path.open("wb") as file:
        header.write_to(file)
    with pytest.raises(ValueError, match=r"huge.nii: .* claims .* limit of [\d,.]+ GB"):
        load_scan(path, *files[1:3])


@pytest.mark.parametrize("order", [(0, 1, 2), (2, 0, 1), (1, 0, 2)])
def test_map_stored_in_another_order_is_reoriented(tmp_path, order):
    files = write_scan(tmp_path, OBLIQUE)
    turn = np.column_stack([order, [-1, 1, -1]])
    for values in DATA[..., 5], brain_mask().astype(np.uint8):
        nib.Nifti1Image(values, OBLIQUE).as_reoriented(turn).to_filename(files.mask)
        assert_array_equal(Image(files.mask).read_map(Image(files.dwi)), values)
    assert_array_equal(load_scan(*files[:3], mask=files.mask).mask, brain_mask())


def test_mask_that_is_not_binary_warns_of_what_it_adds(files):
    values = brain_mask().astype(float)
    values[0, 0, :7] = [0.01, -0.02, 0.3, 0.001, 0.2, 0.4, -0.1]
    nib.Nifti1Image(values, RAS).to_filename(files.mask)
    with pytest.warns(UserWarning, match="mask.nii.gz: .*not binary.* adds 7 to"):
        assert load_scan(*files[:3], mask=files.mask).mask.sum() == (values != 0).sum()


def test_forms_that_disagree_warn_which_is_used(files):
    image = nib.Nifti1Image(DATA, RAS)
    image.set_qform(OBLIQUE, "scanner", update_affine=False)
    image.to_filename(files.dwi)
    with pytest.warns(UserWarning, match="qform and the sform .* sform is used"):
        assert_array_equal(load_scan(*files[:3]).affine, RAS)


def test_missing_orientation_is_refused_for_mrtrix(command, files):
    nib.Nifti1Image(DATA, None).to_filename(files.dwi)
    assert "no orientation, so MRtrix3" in command(files.dwi, "--mrtrix")[0]


def test_missing_orientation_warns(files):
    nib.Nifti1Image(DATA, None).to_filename(files.dwi)
    with pytest.warns(UserWarning, match="no orientation"):
        load_scan(*files[:3])
