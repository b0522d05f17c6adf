import pytest

import mhe_traffic as mt
from tests.roads import POWER, tangled_road

SECTION = "[[section]]\nlength_m = 900\nlanes = 2\n"


def test_a_written_road_reads_back_the_same(tmp_path):
    road = tangled_road()
    road = road.changed(
        name='a "b"\n[section]', sections=(road.sections[0].changed(diagram=POWER), *road.sections[1:])
    )
    mt.write_road(road, tmp_path / "road.toml")
    assert mt.read_road(tmp_path / "road.toml").model_dump() == road.model_dump()


@pytest.mark.parametrize(
    ("text", "message"),
    [
        (SECTION.replace("length_m", "lenght_m"), "unknown key 'lenght_m' in section 1"),
        (SECTION.replace("900", "-900"), "length_m in section 1 is -900"),
        (SECTION.replace("900", "nan"), "finite"),
        (SECTION + "[diagram]\nfree_speed = 3", "unknown key 'free_speed' in diagram"),
        (SECTION + "[diagram]\nkind = 'oval'", "no diagram of kind 'oval'"),
        (SECTION + "[[ramp]]\nname = 'a'\nkind = 'on'\nposition_m = 950", "beyond the road's end"),
        (SECTION + "[[ramp]]\nname = 'main'\nkind = 'on'\nposition_m = 9", "is taken"),
        ("format_version = 99\n" + SECTION, "upgrade"),
        ("name = 'x'", "'section' is missing"),
        ("name = ", "not a road file"),
    ],
)
def test_a_bad_road_file_gets_a_clear_error(tmp_path, text, message):
    (tmp_path / "bad.toml").write_text(text)
    with pytest.raises(mt.InputError, match=rf"bad\.toml.*{message}"):
        mt.read_road(tmp_path / "bad.toml")
