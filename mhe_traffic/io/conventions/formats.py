"""Each agency's format is declared here in the keys of a road file's `[data]`. See `docs/readings.md`."""

from dataclasses import dataclass
from typing import Any

from mhe_traffic.traffic.road.data_keys import DataKeys


@dataclass(frozen=True)
class Format:
    """A file is of this format if it has all the headings in `key_headings`, or a row that fits `row`.

    Attributes:
        data_keys: the settings that do not follow from the usual headings.
        row: for a file without a header, a pattern for a row's values joined by `|`.
        headings: what such a file's columns would be called.
        in_title: patterns for the text above and beside the table, and the file's path.
            Their named groups act as columns.
        in_name: likewise, for a sensor's name; its `postmile` is in tenths of a kilometre.
        ignored: headings that look usual, but mean something else.
        extra_headings: headings of further columns that a reader asks for by name.
        error_flags: for a quantity, the heading of a flag that marks it as wrong.
        fully_observed: what the `observed` column holds when nothing was imputed.
        sample_s: the `observed` column counts samples of so many seconds, and a count is of those alone.
        lane_points_s: the column of lanes counts each lane once for every so many seconds.
        time_mean_speed: a station's own speed is the mean over passing vehicles, so its lanes' are better.
        sensors_are_lanes: each sensor is one lane of a station.
        iso_dates: the agency writes its dates with the year first.
        vehicle_length_m: what turns occupancy into density, if flow and speed do not show it.
        rising: whether the postmiles rise with the traffic, if nothing else shows it.
    """

    name: str
    data_keys: DataKeys
    key_headings: tuple[str, ...] = ()
    row: str = ""
    headings: tuple[str, ...] = ()
    in_title: tuple[str, ...] = ()
    in_name: str = ""
    ignored: tuple[str, ...] = ()
    extra_headings: tuple[str, ...] = ()
    error_flags: tuple[tuple[str, str], ...] = ()
    fully_observed: float = 100.0
    sample_s: float | None = None
    lane_points_s: float | None = None
    time_mean_speed: bool = False
    sensors_are_lanes: bool = False
    iso_dates: bool = False
    vehicle_length_m: float | None = None
    rising: bool | None = None


def _keys(*shared: dict[str, Any], **keys: Any) -> DataKeys:
    return DataKeys(**{key: value for part in (*shared, keys) for key, value in part.items()})


def _per_lane(*headings: str) -> tuple[str, ...]:
    return tuple(heading and f"Lane {lane} {heading}" for lane in range(1, 9) for heading in headings)


_PEMS = {"speed_unit": "mph", "flow_unit": "count", "day_first": False, "time_zone": "America/Los_Angeles"}
_PEMS_STAMP = r"[^|]*\d[-/. ]\w+[-/. ]\d[^|]*"
_PEMS_STATION = ("Time", "Station", "", "Freeway", "Direction", "Kind", "", "", "% Observed")


def _pems_summary(name: str, interval_s: float | None, more_values: str, lanes: tuple[str, ...]) -> Format:
    return Format(
        name,
        _keys(_PEMS, columns={"kind": "Kind"}, occupancy_unit="share", stamp="start", interval_s=interval_s),
        row=rf"{_PEMS_STAMP}\|\d+\|\d+\|\d+\|[NSEW]\|[A-Z]{{2}}(\|[^|]*){{{more_values}}}",
        headings=(*_PEMS_STATION, "Flow", "Occupancy", "Speed", *lanes),
        time_mean_speed=True,
    )


_NGSIM = {
    "columns": {
        "vehicle": "Vehicle_ID",
        "trip": "Total_Frames",  # the numbers of vehicles start again in each recording
        "time": "Global_Time",
        "position": "Local_Y",
        "speed": "v_Vel",
        "freeway": "Location",
    },
    "time_unit": "ms",
    "position_unit": "ft",
    "speed_unit": "ft/s",
    "time_zone": "America/Los_Angeles",
}
_NGSIM_FIRST = ("Vehicle_ID", "", "Total_Frames", "Global_Time", "", "Local_Y")
_ENGLAND = {"flow_unit": "count", "day_first": True, "time_zone": "Europe/London"}
# M25/4915A is the marker post 4915 on carriageway A. Other letters than A and B are slip roads.
_MARKER_POST = r"(?P<freeway>[AM]\d+\w*)/(?P<postmile>\d{4})(?:(?P<rising>A)|(?P<falling>B))"

_DATE = r"(?P<date>\d+[-./ ]\w+[-./ ]\d+)"
_DATE_IN_PATH = (
    r"(?<!\d)(?P<date>(?:19|20)\d\d([-_./\\]?)[01]\d\2[0-3]\d|[0-3]\d\.[01]\d\.(?:19|20)\d\d)(?!\d)"
)
_PEMS_SEGMENT = r"Segment Name\W+(?P<freeway>[A-Z]*\d+)-(?P<direction>[NSEW])\b"

TIDY = Format(
    "tidy readings",
    _keys(columns={"time": "time_s", "date": "time", "length": "length_m"}, position_unit="m"),
)
ANY_TABLE = Format(
    "a table",
    _keys(),
    in_title=(
        rf"(?m)^\W*(?:(?:start|survey|count) )?(?:date|day|datum)\W+{_DATE}\D*(?:00:00(?::00)?)?\s*$",
        rf"{_DATE_IN_PATH}[^/\\\n]*\Z",
        rf"{_DATE_IN_PATH}[/\\][^/\\\n]*\Z",
    ),
)
STATION_LIST = Format("a station list", _keys(columns={"freeway": "Road|Road Name|Roadway|Route"}))
ENDS = ("start_latitude", "start_longitude", "end_latitude", "end_longitude")
_SEGMENTS = {"length": "miles", "freeway": "road|road-name", "direction": "direction|bearing"}
_SEGMENTS |= {"lanes": "thrulanes_unidir|thrulanes"}
_OF_SEGMENTS = (*ENDS, "faciltype")
LISTS = [
    Format(
        "a list of segments",
        _keys(columns=_SEGMENTS, position_unit="mi"),
        ("miles", mark),
        extra_headings=_OF_SEGMENTS,
    )
    for mark in ("road_order", "end_latitude")
]
FORMATS = [
    _pems_summary("PeMS 5-minute stations", 300, "46,47", _per_lane("", "Flow", "", "Speed", "")),
    _pems_summary("PeMS hourly stations", 3600, "36,37", ("",) * 6 + _per_lane("Flow", "", "")),
    _pems_summary("PeMS stations", None, "6,", ()),
    Format(
        "PeMS 30-second stations",
        _keys(_PEMS, occupancy_unit="share", stamp="end", interval_s=30),
        row=rf"{_PEMS_STAMP}\|\d{{5,8}}(\|\d*\|[01]?([.,]\d+)?\|[\d.,]*)+\|*",
        headings=("Time", "Station", *_per_lane("Flow", "Occupancy", "Speed")),
    ),
    Format(
        "PeMS contour export",
        _keys(_PEMS, occupancy_unit="share", stamp="start"),
        key_headings=("Postmile (Abs)", "VDS", "# Lane Points"),
        in_title=(rf"Start Date\W+{_DATE}", _PEMS_SEGMENT),
    ),
    Format(
        "PeMS web export",
        _keys(_PEMS, columns={"time": "5 Minutes|15 Minutes|Hour"}, occupancy_unit="%", stamp="start"),
        key_headings=("# Lane Points",),
        in_title=(r"(?:VDS\s+|station_id=)(?P<sensor>\d+)", r"[/\\](?P<sensor>\d{6,7})[/\\][^/\\]*\Z"),
        lane_points_s=300,
        time_mean_speed=True,
    ),
    Format(
        "PORTAL lane readings",
        _keys(speed_unit="mph", occupancy_unit="%", day_first=False, time_zone="America/Los_Angeles"),
        key_headings=("detectorid", "starttime", "volume", "speed", "occupancy", "dqflags"),
        sensors_are_lanes=True,
    ),
    Format(
        "PORTAL download",
        _keys(
            columns={"interval": "resolution", "observed": "countreadings"},
            speed_unit="mph",
            occupancy_unit="%",
            day_first=False,
            time_zone="America/Los_Angeles",
        ),
        key_headings=("starttime", "resolution", "detector_id", "countreadings"),
        ignored=("traveltime",),  # worked out from the speed
        sample_s=20,
        iso_dates=True,
        sensors_are_lanes=True,
    ),
    *(
        Format(
            "INRIX or NPMRDS segments",
            _keys(
                columns={**_SEGMENTS, "observed": "confidence_score"},
                position_unit="mi",
                speed_unit="mph",
                stamp="start",
                day_first=False,
            ),
            key_headings=(segment, "measurement_tstamp"),
            ignored=("average_speed",),  # that of earlier weeks
            iso_dates=True,
            extra_headings=_OF_SEGMENTS,
            fully_observed=30,  # 20 is partly the usual speed, and 10 only the speed of a free road
        )
        for segment in ("tmc_code", "xd_id")
    ),
    Format(
        "I-24 radars",
        _keys(
            columns={"time": "time_unix_fix", "sensor": "tdot_milemarker"},
            speed_unit="mph",
            occupancy_unit="%",
            stamp="end",
            interval_s=30,
            time_zone="America/Chicago",
        ),
        key_headings=("milemarker", "lane1_speed", "lane1_volume", "lane1_occ"),
        vehicle_length_m=9.0,
        rising=False,
    ),
    Format(
        "German lane file",
        _keys(
            columns={"flow": "Qav", "speed": "vHarm"},
            position_unit="km",
            per_lane=True,
            stamp="start",
            day_first=True,
            time_zone="Europe/Berlin",
        ),
        key_headings=("Qav(/h)", "vHarm(km/h)"),
        in_title=(
            r"Date:\s*(?P<date>[-./\d]+)",
            r"cross\s+section\s+(?P<sensor>\w+)",
            r"Position\s*\(k?m\)\s*=\s*(?P<postmile>\d+(?:[.,]\d+)?)",
            r"main\s+lanes\s*=\s*(?P<lanes>\d+)",
        ),
    ),
    Format(
        "NDW export",
        _keys(
            columns={
                "start": "start_meetperiode",
                "end": "eind_meetperiode",
                "sensor": "id_meetlocatie|naam_meetlocatie_mst|naam_meetlocatie",
                "lane": "rijstrook_rijbaan",
                "lanes": "totaal_aantal_rijstroken",
                "flow": "gem_intensiteit",
                "speed": "gem_snelheid",
            },
            where={"voertuigcategorie": "anyVehicle"},
            flow_unit="veh/h",
            speed_unit="km/h",
            day_first=True,
            time_zone="Europe/Amsterdam",
        ),
        key_headings=("start_meetperiode",),
        iso_dates=True,
        # 0131hrr0132ra is on road 13, the main carriageway on the right, at 13.2 km.
        in_name=r"(?P<freeway>\d{3})\dhr(?:(?P<rising>r)|(?P<falling>l))(?P<postmile>\d{4})ra",
        error_flags=(("flow", "data_error_intensiteit"), ("speed", "data_error_snelheid")),
    ),
    Format(
        "WebTRIS report",
        _keys(
            _ENGLAND,
            columns={"flow": "Total Carriageway Flow", "speed": "Speed Value", "observed": "Quality Index"},
            speed_unit="km/h",
            stamp="inside",
            interval_s=900,
        ),
        key_headings=("Local Date", "Total Carriageway Flow"),
        in_title=(r"site\s+(?:at\s+)?(?P<sensor>\w+/\w+)", r"\b[0-9A-F]{32}\W+(?P<sensor>\d+)"),
        in_name=_MARKER_POST,
        fully_observed=15,
        iso_dates=True,
    ),
    Format(
        "WebTRIS daily report",
        _keys(
            _ENGLAND,
            columns={"time": "Time Period Ending", "flow": "Total Volume", "sensor": "Site Name"},
            stamp="inside",
            interval_s=900,
        ),
        key_headings=("Report Date", "Time Period Ending"),
        in_name=_MARKER_POST,
    ),
    Format(
        "MIDAS one-minute counts",
        _keys(
            _ENGLAND,
            columns={"sensor": "Geographic Address"},
            speed_unit="km/h",
            occupancy_unit="%",
            no_value=255,
            stamp="start",
            interval_s=60,
        ),
        key_headings=("Geographic Address", "Flow(Lane 1)"),
        in_name=_MARKER_POST,
    ),
    Format("NGSIM trajectories", _keys(_NGSIM), key_headings=("Vehicle_ID", "Global_Time", "Local_Y")),
    Format(
        "NGSIM trajectories",
        _keys(_NGSIM),
        # The recordings of streets have six columns more than those of freeways.
        row=r"(\d[\d,.]*\|){3}\d[\d,.]{9,}(\|[-+.,\de]*){14}((\|[-+.,\de]*){6})?\|*",
        headings=(*_NGSIM_FIRST, *[""] * 5, "v_Vel", "", "Lane_ID"),
    ),
]
