"""Small files with made-up numbers, each in one publisher's layout: (file name, text, publisher, some columns)."""
# ruff: noqa: E501

from math import inf, nan

XTBML = """<?xml version="1.0" encoding="utf-8"?>
<XTbML><ContentClassification><ContentType>Annuitant Mortality</ContentType><TableName>Toy - Male</TableName>
</ContentClassification>
<Table><MetaData><ScalingFactor>0</ScalingFactor>
<AxisDef><AxisName>Age</AxisName><MaxScaleValue>61</MaxScaleValue></AxisDef>
<AxisDef><AxisName>Duration</AxisName></AxisDef></MetaData><Values>
<Axis t="60"><Axis><Y t="1">0.01</Y><Y t="2">0.02</Y></Axis></Axis>
<Axis t="61"><Axis><Y t="1">0.011</Y><Y t="2"></Y></Axis></Axis></Values></Table>
<Table><MetaData><AxisDef><AxisName>Age</AxisName><MaxScaleValue>62</MaxScaleValue></AxisDef></MetaData>
<Values><Axis><Y t="62">0.03</Y></Axis></Values></Table></XTbML>
"""
SOA = """Table Name:,Toy - Male
Table Identity:,1
Content Type:,Annuitant Mortality

Table # ,1
Scaling Factor:,0
"Row, Column (if applicable)->AxisName:",Age,Duration
"Row, Column (if applicable)->MaxScaleValue:",61,2

Row\\Column,1,2
60,0.01,0.02
61,0.011,

Table # ,2
"Row, Column (if applicable)->AxisName:",Age
"Row, Column (if applicable)->MaxScaleValue:",62

Row\\Column,1
62,0.03
"""
SELECT = {"sex": ["male"] * 4, "age": [60, 60, 61, 62], "duration": [1, 2, 1, nan], "qx": [0.01, 0.02, 0.011, 0.03]}

LAYOUTS = {
    "eurostat bulk": (
        "estat_demo_magec.tsv",
        "freq,unit,sex,age,geo\\TIME_PERIOD\t2019 \t2020 \n"
        "A,NR,F,Y_LT1,AT\t10 \t11 p\nA,NR,F,Y1,AT\t: \t2ep\nA,NR,F,Y_OPEN,AT\t500 \t510 \n",
        "Eurostat",
        {"year": [2019] * 2 + [2020] * 3, "age": [0, 1, 0, 1, 2], "age_width": [1, inf, 1, 1, inf]}
        | {"deaths": [10, 500, 11, 2, 510]},
    ),
    "eurostat life table": (
        "table.tsv",
        "freq,indic_de,sex,age,geo\\TIME_PERIOD\t2019 \nA,DEATHRATE,M,Y60,AT\t0.0101 \nA,PROBDEATH,M,Y60,AT\t0.01 \n"
        "A,PROBSURV,M,Y60,AT\t0.99 \n",
        "Eurostat",
        {"rate": [0.0101], "qx": [0.01], "geo": ["AT"]},
    ),
    "eurostat sdmx": (
        "data.csv",
        "DATAFLOW,LAST UPDATE,freq,age,sex,unit,geo,TIME_PERIOD,OBS_VALUE,OBS_FLAG\n"
        + "".join(
            f"ESTAT:DEMO_R_MWK_05(1.0),01/01/24,W,{age},M,NR,{geo},2020-W09,{deaths},\n"
            for age, geo, deaths in [
                ("Y80-84", "AT", 5),
                ("Y_GE80", "AT", 12),
                ("Y_GE85", "AT", 7),
                ("Y_GE80", "BE", 9),
            ]
        ),
        "Eurostat",
        {"age": [80, 85, 80], "age_width": [5, inf, inf], "deaths": [5, 7, 9], "week": [9] * 3},
    ),
    "ons": (
        "table.csv",
        '"National Life Tables, Utopia"\nBased on data for the years 2015-2017\nAge,Males,,,,,,Females,,,,\n'
        "x,mx,qx,lx,dx,ex,,mx,qx,lx,dx,ex\n0,0.0041,0.004,100000,400,79.1,,0.0031,0.003,100000,300,83\n",
        "ONS",
        {"sex": ["male", "female"], "year": [2015] * 2, "year_width": [3] * 2, "ex": [79.1, 83]},
    ),
    "ssa": (
        "CohLifeTables_M.csv",
        "United States life table functions\nMales\nYear,x,q(x),l(x),d(x),L(x),T(x),e(x),D(x),M(x),A(x),N(x),a(x)\n"
        "1950,0,0.03,100000,3000,97500,7300000,73.0,100000,22000,0.22,3400000,34.0\n"
        "1950,1,0.002,97000,194,96900,7202500,74.25,94819,19000,0.2,3300000,34.8\n",
        "US SSA",
        {"sex": ["male"] * 2, "cohort": [1950] * 2, "year": [1950, 1951], "qx": [0.03, 0.002], "dx": [3000, 194]},
    ),
    "soa csv": ("t1.csv", SOA, "SOA", SELECT),
    "soa xml": ("t1.xml", XTBML, "SOA", SELECT),
    "wpp": (
        "WPP_Deaths.csv",
        "LocID,Location,Time,AgeGrp,AgeGrpStart,DeathMale,DeathFemale,DeathTotal\n4,Utopia,2020,100+,100,0.25,1.5,1.75\n",
        "UN WPP",
        {"sex": ["male", "female"], "age_width": [inf] * 2, "deaths": [250, 1500]},
    ),
    "un portal": (
        "portal.csv",
        "sep =|\nLocationId|Location|IndicatorId|Indicator|Variant|TimeLabel|Sex|AgeLabel|Value\n"
        '4|Utopia|1|"Age specific mortality rate m(x,n) - abridged"|Median|2020|Male|1-4|0.0004\n',
        "UN Data Portal",
        {"country": ["Utopia"], "age": [1], "age_width": [4], "rate": [0.0004]},
    ),
    "statcan rows": (
        "13100709.csv",
        "REF_DATE,GEO,DGUID,Age at time of death,Sex,Characteristics,UOM,SCALAR_FACTOR,VALUE\n"
        '2018/2020,Yukon,1,"Age at time of death, 1 to 4 years",Males,Number of deaths,Number,units,3\n'
        '2018/2020,Yukon,1,"Age at time of death, 1 to 4 years",Males,"Mortality rate per 1,000 population",Rate,units,0.5\n',
        "Statistics Canada",
        {"region": ["Yukon"], "year_width": [3], "age_width": [4], "deaths": [3], "rate": [0.0005]},
    ),
    "statcan table": (
        "table.csv",
        '"Life table 1 2"\n"Table: 13-10-0114-01"\n\n"Geography 3","Yukon 4",,"Quebec",\n"Sex","Males",,,\n'
        '"Element","Number of survivors at age x (lx) 5",,,\n"Age group","2018 to 2020","2019 to 2021","2018 to 2020","2019 to 2021"\n'
        ',"Number",,,\n"1 year","99,500","99,510","99,600",".."\n\nFootnotes:\n1,"A note"\n',
        "Statistics Canada",
        {"region": ["Yukon", "Yukon", "Quebec", "Quebec"], "year": [2018, 2019] * 2, "lx": [99500, 99510, 99600, nan]},
    ),
    "who table": (
        "xmart.csv",
        '"","","2019","2019"\n"Indicator","Age Group"," Male"," Female"\n'
        '"nMx - death rate"," &lt;1 year","0.05","0.04"\n"nLx - person-years"," &lt;1 year","96000","97000"\n',
        "WHO GHO",
        {"sex": ["male", "female"], "age": [0, 0], "rate": [0.05, 0.04], "Lx": [96000, 97000]},
    ),
    "who rows": (
        "data.csv",
        "IndicatorCode,Indicator,Location,Period,Dim1 type,Dim1,Dim2 type,Dim2,FactValueNumeric\n"
        "LIFE_1,nqx - probability of dying,Utopia,2019,Sex,Female,Age Group,5-9 years,0.001\n",
        "WHO GHO",
        {"sex": ["female"], "age_width": [5], "qx": [0.001]},
    ),
    "destatis": (
        "12613-0003.csv",
        "GENESIS-Tabelle: 12613-0003\nGestorbene: Deutschland, Jahre;;;;\n;männlich;;weiblich;\n2009;;;;\n"
        "unter 1 Jahr;1300;e;1000;e\n1-Jährige;-;e;90;e\n2010;;;;\nunter 1 Jahr;1250;e;990;e\n__________\nStand: 2011\n",
        "Destatis",
        {"year": [2009] * 4 + [2010] * 2, "age": [0, 1, 0, 1, 0, 0], "deaths": [1300, 0, 1000, 90, 1250, 990]},
    ),
    "stmf": (
        "stmf.csv",
        "#A comment\nCountryCode,Year,Week,Sex,D0_14,D15_64,D65_74,D75_84,D85p,DTotal,R0_14,R15_64,R65_74,R75_84,R85p,RTotal\n"
        "ISL,2020,1,m,1,5,5,10,20,41,0.001,0.005,0.01,0.05,0.2,0.01\nISL,2020,2,m,0,5,5,10,20,40,0,0.005,0.01,0.05,0.2,0.01\n",
        "STMF",
        {
            "week": [1] * 5 + [2] * 5,
            "age_width": [15, 50, 10, 10, inf] * 2,
            "exposure": [1000, 1000, 500, 200, 100] * 2,
        },
    ),
    "wonder": (
        "wonder.txt",
        '"Notes"\t"Year"\t"Ten-Year Age Groups"\t"Cause"\t"Cause Code"\tDeaths\tPopulation\n'
        '\t"2019"\t"25-34 years"\t"Fall"\t"W1"\t12\t5000\n\t"2019"\t"25-34 years"\t"Fire"\t"X1"\t15\t5000\n'
        '\t"2019"\t"35-44 years"\t"Fall"\t"W1"\t20\t6000\n"---"\n"Show Zero Values: False"\n"Show Suppressed: True"\n',
        "CDC WONDER",
        {"Cause": ["Fall", "Fire"] * 2, "deaths": [12, 15, 20, 0], "exposure": [5000, 5000, 6000, 6000]},
    ),
}
