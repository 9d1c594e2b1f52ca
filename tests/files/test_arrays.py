import pytest

from unitrec.errors import InvalidFile
from unitrec.files.arrays import read_arrays
from unitrec.files.options import Options
from unitrec.records import Scale


def test_each_pair_keeps_its_newest_rating_in_file_order(tmp_path):
    ratings, users = tmp_path / "ratings", tmp_path / "users"
    rows = "bob,y,1,900\nann,x,2,500\nbob,y,3,800\nann,x,0,500\nann,y,5,\nann,y,4,900"
    ratings.write_text("user,item,rating,time\n" + rows)
    users.write_text("user,age\nann,25\ncy,30\nbob,\n")
    found = read_arrays(ratings, Options(scale=Scale(0, 5), dates="unix"), users)
    assert [array.tolist() for array in found[:3]] == [[0, 1, 1], [0, 1, 0], [1, 0, 5]]
    assert (found.features, found.warnings) == ({1: {"age": "25"}}, [])


def test_a_file_without_ratings_is_refused(tmp_path):
    (tmp_path / "ratings").write_text("user,item,rating\n")
    with pytest.raises(InvalidFile, match="no ratings"):
        read_arrays(tmp_path / "ratings", Options())
