"""What a column holds, such as the time or the flow, is its role. These are the roles' usual headings."""

QUANTITY_ROLES = ("flow", "speed", "density", "occupancy")
STAMPS = ("time", "date", "start", "end")
LABELS = (
    "sensor",
    "vehicle",
    "trip",
    "link",
    "lane",
    "freeway",
    "freeway_name",
    "direction",
    "kind",
    "part",
    "zone",
    "class",
    "cabinet",
    "half",
    "filled",
    "active_from",
    "active_to",
    "active_dates",
)
DATE_PARTS = ("year", "month", "day")
CLOCK_PARTS = {"hour": 3600, "minute": 60, "second": 1}

_ID = "(?:id|name|no|nr|number|code)"
_CLOCK = "(?:time|timestamp|datetime)"
_MEAN = "(?:radar|loop)?(?:avg|average|mean|agg|total|measured|traffic|vehicles?)?"
_STAMP = "(?:local|utc|sample|measurement)?(?:timestamp|tstamp|datetime|dateandtime|time)"
_ZONE = "(?:utc|gmt)(?:\\d.*)?|(?:pacific|mountain|central|eastern)(?:time.*)?|[pmce][sd]?t|ces?t|local"
_DETECTOR = f"(?:detector|det|loop|radar){_ID}?"
_FREEWAY = "(?:freeway|fwy|highway|motorway)"
# For each role its usual headings, squashed, best first; and the unit that each implies.
USUAL: dict[str, dict[str, str | None]] = {
    "time": {
        "unix(?:time)?(?:stamp)?|epoch(?:time)?|(?:time|timestamp)(?:unix|epoch)": "s",
        f"{_STAMP}(?:{_ZONE})?": None,
        "t|timeofday|zeit|uhrzeit|zeitstempel|tijd|heure|hora": None,
    },
    "date": {"(?:local|report|sample|measurement|count|survey|record|reading)?(?:date|datum|fecha)": None},
    "start": {f"(?:interval|period|time)?(?:start|begin){_CLOCK}?": None, "hour(?:starting|beginning)": "h"},
    "end": {f"(?:interval|period|time)?end{_CLOCK}?": None, "hourending": "h"},
    "year": {"year|yr|yyyy|jahr|jaar|annee|ano": None},
    "month": {"month|mon|monat|maand|mois|mes": None},
    "day": {"(?:local|report)?day(?:ofmonth)?|dd|tag|dag|jour|dia": None},
    "day_of_year": {"doy|dayofyear|julianday|yday": None},
    "half": {"ampm|meridiem": None},
    "hour": {"hours?(?:ofday)?|hr|hh|stunde|uur": "h"},
    "minute": {"minutes?(?:ofday|ofhour)?|mins?|minuut|minuto": "min"},
    "second": {"seconds?(?:ofday)?|secs?|sekunde": "s"},
    "interval": {"(?:time)?(?:interval|period)|duration": None},
    "sensor": {
        f"(?:sensor|station|site|vds|pems){_ID}?": None,
        f"{_DETECTOR}|location{_ID}|messstelle|(?:tmc|xd|segment){_ID}?": None,
        "id": None,
        "name|location": None,
    },
    "part": {_DETECTOR: None},  # beside a column of stations
    "cabinet": {f"(?:cabinet|controller){_ID}?": None},
    "class": {
        "(?:vehicle|veh|v)(?:class|type|category)|fahrzeug(?:art|klasse|typ)|voertuigcategorie": None,
        "(?:fhwa|length)?class|category|klasse": None,
    },
    "vehicle": {f"(?:vehicle|veh|probe|car|track){_ID}?": None},
    "trip": {f"(?:trip|journey){_ID}?": None},
    "link": {"link": None},
    "length": {"(?:segment|tmc)length": None},
    "order": {"roadorder": None},
    "position": {"position|pos|x|offset|chainage|location": None, "distance|dist": None},
    "postmile": {
        "(?:abs|absolute)(?:pm|postmile)|postmileabs": "mi",
        "postmile|milepost|milemarker|milepoint|mile|miles|pm|mm|mp": "mi",
        "(?:km|kilomet(?:er|re))(?:post|marker|point)?": "km",
        "hectomet(?:er|re)|hmp": "hm",
    },
    "lane": {f"lane{_ID}?|laneindex|fahrstreifen|spur|rijstrook": None},
    "lanes": {
        "(?:n|no|nr|num|number|total|thru|through)?(?:of)?lanes|lanes?(?:count|cnt|points|total)"
        "|lanes(?:n|no|num)|anzahl(?:fahr)?(?:spuren|streifen)": None
    },
    "flow": {
        f"{_MEAN}(?:flow|flowrate|intensity|q|qkfz)": None,
        f"{_MEAN}(?:volume|vol|counts?|vehicles|vehcount|nveh|kfz)": "count",
        "vph": "veh/h",
        "(?:cumulative|cum|running)(?:volume|vol|counts?|total)": "cumulative",
    },
    "speed": {
        f"{_MEAN}(?:speed|velocity|spd|vel|v|vkfz|geschwindigkeit)(?:avg|mean)?": None,
        "(?:avg)?mph": "mph",
    },
    "density": {f"{_MEAN}(?:density|k|rho|dichte)": None},
    "occupancy": {f"{_MEAN}(?:occupancy|occ|belegung)": None},
    "observed": {"(?:pct|percent|x)observed|observed(?:pct|percent)": None},
    "travel_time": {"traveltime": None},
    "freeway": {f"{_FREEWAY}(?:id|no|nr|number)?": None, f"{_FREEWAY}name": None, "route": None},
    "freeway_name": {f"{_FREEWAY}name": None},
    "direction": {
        "(?:travel|short)?(?:direction|dir)|directionoftravel|(?:fahrt)?richtung|richting|sens|sentido": None,
        "carriageway|bound": None,
    },
    "zone": {"timezonename": None},
    "filled": {"filled": None},
    "active_from": {"(?:active|valid)(?:start|from)(?:date)?": None},
    "active_to": {"(?:active|valid)(?:end|to|until)(?:date)?": None},
    "active_dates": {"activedates": None},
}
UNIT_KINDS = {
    **dict.fromkeys(("time", "start", "end", "interval", "travel_time", *CLOCK_PARTS), "time"),
    **dict.fromkeys(("position", "postmile", "length"), "position"),
    **{role: role for role in QUANTITY_ROLES},
}
