"""Small files in each format, written from the formats' descriptions."""
# ruff: noqa: E501

import io

import openpyxl
import pandas as pd

MPH = 1.609344
ROAD = {"section": [{"length_m": 2000, "lanes": 2}]}

TIDY = """time_s,sensor,link,position_m,interval_s,density_veh_km,speed_km_h,flow_veh_h
30,Süd,main,100.5,30,20.25,90.5,1800
30,007,main,1500,30,,88,1260
60,Süd,main,100.5,30,22,,
60,007,main,1500,30,,85.25,1140
"""
TABLE = """timestamp,station,position_m,volume,speed_mph,occupancy_pct
2024-03-15 13:05:00,Süd,100.5,150,55.5,8.25
2024-03-15 13:05:00,007,1500,140,50,9
2024-03-15 13:10:00,Süd,100.5,160,,10.5
2024-03-15 13:10:00,007,1500,130,45.25,12
"""


def pems_five_minutes(stamp, station, observed=100, kind="ML", freeway=5, direction="S"):
    lanes = "10,90,.05,70,1,10,60,.07,60,1" + ",,,,,0" * 6
    return f"{stamp},{station},12,{freeway},{direction},{kind},.4,20,{observed},150,.06,66,{lanes}\n"


PEMS_5MIN = "".join(
    pems_five_minutes(f"03/05/2024 08:{minute}:00", *station)
    for minute in ("00", "05")
    for station in [
        (1200001,),
        (1200002, 0),
        (1200003, 100, "OR"),
        (1200004,),
        (1200009, 100, "ML", 405, "N"),
    ]
)
PEMS_HOUR = "03/05/2024 08:00:00,1200001,12,5,S,ML,.4,240,100,1800,.06,66,0,0,0,0,0,0,1000,.05,70,800,.07,60"
PEMS_HOUR += ",,," * 6 + "\n"
PEMS_RAW = "".join(
    f"03/05/2024 08:00:{second},1200001,{lanes}{',,,' * 5}\n"
    for second, lanes in [("10", "10,.05,60,5,.1,30,0,0,0"), ("40", "10,.05,60,0,1,0,6,.04,60")]
)
PEMS_LIST = """ID\tFwy\tDir\tDistrict\tState_PM\tAbs_PM\tLength\tType\tLanes\tName
1200001\t5\tS\t12\tR1.2\t11.5\t.4\tML\t2\tOAK, NORTH
1200002\t5\tS\t12\t.7\t11\t.4\tML\t2\tELM
1200003\t5\tS\t12\t.5\t10.75\t\tOR\t1\tASH
1200004\t5\tS\t12\t.2\t10.5\t.4\tML\t3\tYEW
1200005\t5\tS\t12\t.2\t10.5\t.4\tHV\t1\tYEW
1200009\t405\tN\t12\t3\t11.2\t.4\tML\t4\tFIR
"""
I24 = """tdot_milemarker,time_unix_fix,lane1_speed,lane1_volume,lane1_occ,lane2_speed,lane2_volume,lane2_occ,milemarker
60.1,1720000020.0,60,10,9,30,5,18,60.12
60.1,1720000050.0,,,,40,8,9,60.12
"""
GERMAN = """# Date: 03.07.2001
# Detector cross section 4
# Position (m)= 470.250000
# Number of main lanes=2
#t(min)\tQav(/h)\tvAvg(km/h)\tvHarm(km/h)\tQ1car\tv1car\tQ2car\tv2car
1439\t900.0\t100.0\t\t96.0\t\t900\t120\t900\t80
1440\t0.0\t0.0\t\t0.0\t\t0\t0\t0\t0
"""
NDW = """id_meetlocatie;start_meetperiode;eind_meetperiode;data_error_snelheid;gem_intensiteit;gem_snelheid;\
rijstrook_rijbaan;voertuigcategorie
RWS01_MONIBAS_0021hrl0350ra;2021-06-01 07:00:00;2021-06-01 07:01:00;0;1200;120;lane1;anyVehicle
RWS01_MONIBAS_0021hrl0350ra;2021-06-01 07:00:00;2021-06-01 07:01:00;0;600;60;lane2;anyVehicle
RWS01_MONIBAS_0021hrl0350ra;2021-06-01 07:00:00;2021-06-01 07:01:00;0;240;55;lane2;greaterThan 12.20
RWS01_MONIBAS_0021hrl0350ra;2021-06-01 07:01:00;2021-06-01 07:02:00;1;900;7;lane1;anyVehicle
RWS01_MONIBAS_0021hrl0350ra;2021-06-01 07:01:00;2021-06-01 07:02:00;0;0;-1;lane2;anyVehicle
"""
WEBTRIS = """MIDAS ID, Legacy MIDAS ID, Site Name
0A,300,MIDAS site at M1/2150B priority 1 on link 1; GPS Ref: 1;2; Southbound

Local Date, Local Time, Day Type ID, Total Carriageway Flow, Total Flow vehicles above 11.6m, Speed Value, Quality Index
2022-07-04,08:14:00,0,500,20,101.5,15
2022-07-04,08:28:00,0,450,25,99,14
2022-07-04,08:44:00,0,30,1,98,1
"""
WEBTRIS_DAILY = """Site Name,Report Date,Time Period Ending,Time Interval,0 - 520 cm,0 - 10 mph,Avg mph,Total Volume
M1/2150B,04/07/2022 00:00:00,08:14:00,32,400,,60,500
"""
MIDAS = """Geographic Address,Date,Time,Number of Lanes,Flow(Category 1),Speed(Lane 1),Flow(Lane 1),\
Occupancy(Lane 1),Speed(Lane 2),Flow(Lane 2),Occupancy(Lane 2),Speed(Lane 3),Flow(Lane 3),Occupancy(Lane 3)
M42/6400A,09/10/2017,07:00,2,25,60,10,13,120,20,13,-1,-1,-1
M42/6400A,09/10/2017,07:01,2,10,255,0,0,100,10,6.5,-1,-1,-1
"""
NGSIM = "".join(
    f"  {vehicle}  {frame}  300  {1113433200000 + 100 * frame}  6.0  {100 * vehicle + 5 * frame}.000  6042842.1"
    f"  2133118.9  14.5  6.0  2  50.00  0.00  {vehicle}  0  0  0.00  0.00\n"
    for vehicle in (1, 2)
    for frame in range(3)
)
PROBES = "unixtime,latitude,postmile,speed\n" + "".join(
    f"{1202500000 + 6 * step},37.6,{25 - step / 10},60\n" for step in range(4)
)

SUMO_NET = """<net>
<edge id=":j_0" function="internal"><lane id=":j_0_0" speed="30" length="10"/></edge>
<edge id="a" priority="2"><lane id="a_0" speed="30" length="490"/><lane id="a_1" speed="30" length="490"/></edge>
<edge id="b" priority="2"><lane id="b_0" allow="pedestrian" speed="2" length="300"/>
<lane id="b_1" speed="30" length="300"/></edge>
<edge id="exit" priority="1"><lane id="exit_0" speed="20" length="150"/></edge>
<connection from="a" to="b" via=":j_0_0" dir="s"/><connection from="a" to="exit" dir="r"/>
<connection from=":j_0" to="b" dir="s"/>
</net>"""
SUMO_ADD = """<additional>
<inductionLoop id="d_0" lane="a_0" pos="-90"/><e1Detector id="d_1" lane="a_1" pos="400"/>
<inductionLoop id="last" lane="b_1" pos="100"/>
</additional>"""
SUMO_LOOPS = """<detector>
<interval begin="0" end="60" id="d_0" flow="600" occupancy="8" speed="11" harmonicMeanSpeed="10" length="4"/>
<interval begin="0" end="60" id="d_1" flow="1200" occupancy="10" speed="21" harmonicMeanSpeed="20" length="5"/>
<interval begin="0" end="00:01:00" id="last" flow="0" occupancy="0" speed="-1" length="-1"/>
</detector>"""
SUMO_FCD = """<fcd-export><timestep time="5.00">
<vehicle id="v" speed="20" pos="4" lane=":j_0_0"/><vehicle id="w" speed="10" pos="30" lane="exit_0"/>
<vehicle id="x" speed="10" pos="30" lane="elsewhere_0"/><person id="p" speed="1" pos="3" edge="b"/>
</timestep></fcd-export>"""
SUMO_LANES = """<meandata><interval begin="0" end="60" id="all"><edge id="a">
<lane id="a_0" sampledSeconds="900" density="30" speed="10"/><lane id="a_1" sampledSeconds="300" density="10" speed="30"/>
</edge></interval></meandata>"""


def workbook(**sheets):
    book = openpyxl.Workbook()
    book.remove(book.active)
    for title, rows in sheets.items():
        page = book.create_sheet(title)
        for row in rows:
            page.append(row)
    book.save(content := io.BytesIO())
    return content.getvalue()


PEMS_WEB = workbook(
    Data=[
        [
            "5 Minutes",
            "Lane 1 Speed (mph)",
            "Flow (Veh/5 Minutes)",
            "Speed (mph)",
            "# Lane Points",
            "% Observed",
        ],
        [pd.Timestamp("2023-10-02 07:00").to_pydatetime(), 70, 200, 65, 2, 100],
        [pd.Timestamp("2023-10-02 07:05").to_pydatetime(), 70, 210, 64, 2, 0],
    ],
    About=[["Report Parameters"], [None, "Segment Name", "Mainline VDS 700123 - ELM"]],
)


def contour(quantity, value, day="06/18/2024"):
    rows = [[t, 20 + n, f"R{n}", 990001 + n, value, 4 + n, 100] for t in ("17:00", "17:05") for n in range(2)]
    headings = [
        "Time",
        "Postmile (Abs)",
        "Postmile (CA)",
        "VDS",
        f"Agg{quantity}",
        "# Lane Points",
        "% Observed",
    ]
    about = [
        ["Report generated", "01/02/2025 10:00"],
        ["Segment Name", "I777-S"],
        ["Start Date", f"{day} 00:00"],
    ]
    return workbook(Data=[headings, *rows], About=about)


PORTAL = {
    "highways": "highwayid,shortdirection,direction,highwayname\n8,N,NORTH,I-777\n9,S,SOUTH,I-777\n",
    "stations": "stationid,highwayid,milepost,numberlanes\n71,8,5,2\n72,8,6,2\n81,9,5.5,1\n",
    "detectors": "detectorid,highwayid,milepost,lanenumber,stationid\n701,8,5,1,71\n702,8,5,2,71\n"
    "703,8,6,1,72\n704,8,6,2,72\n801,9,5.5,1,81\n",
    "loops": "detectorid,starttime,volume,speed,occupancy,status,dqflags\n"
    + "".join(
        f"{detector},6/18/2024 7:00:{second},{values},2,0\n"
        for detector, values in {
            701: "6,60,6",
            702: "3,30,7",
            703: "5,60,5",
            704: "5,60,5",
            801: "1,9,9",
            71: "2,20,9",
        }.items()
        for second in ("00", "20")
    ),
}
# The third segment starts 0.01 degrees, or 1112 m, beyond the second's end.
TMC_LIST = """tmc,road,direction,start_latitude,start_longitude,end_latitude,end_longitude,miles,road_order,timezone_name,type,faciltype,thrulanes
999+00003,I-777,NORTHBOUND,40.0317,-105,40.0389,-105,0.5,4,America/Denver,P1,2,6
999P00001,I-777,NORTHBOUND,40,-105,40.0145,-105,1.0,1,America/Denver,P1,2,4
999+00002,I-777,NORTHBOUND,40.0145,-105,40.0217,-105,0.5,2,America/Denver,P1,1,3
999-00001,I-777,SOUTHBOUND,40.0145,-105,40,-105,1.0,1,America/Denver,P1,2,4
"""
TMC_TIMES = "tmc_code,measurement_tstamp,average_speed,travel_time_minutes\n" + "".join(
    f"{tmc},2024-06-04 07:{minute}:00,58,1\n"
    for tmc in ("999P00001", "999+00002", "999+00003", "999-00001")
    for minute in ("00", "05")
)
