"""Publishers whose downloads are known by a signature, and read without a guess."""

from . import _destatis, _eurostat, _offices, _soa, _stmf, _un, _wonder
from ._document import Document, Publisher

__all__ = ["PUBLISHERS", "Document", "Publisher", "recognise"]

_WPP_COUNTS = {
    f"{prefix}{sex}": f"{sex} {role}"
    for prefix, role in (("Pop", "population"), ("Death", "deaths"))
    for sex in ("Male", "Female", "Total")
}

PUBLISHERS = (
    Publisher("Eurostat", r"\A[\w,]+\\(time|TIME_PERIOD)\t", _eurostat.read_bulk),
    Publisher("Eurostat", r"\A\W?(DATAFLOW|STRUCTURE)\W.*OBS_VALUE.*\n.*ESTAT:", _eurostat.read_sdmx),
    Publisher("ONS", r"(?is)\A.{0,200}(national|interim|single year) life tables.*\bmx\W+qx\W", _offices.read_ons),
    Publisher("US SSA", r"Year\W+x\W+q\(x\)\W+l\(x\).*D\(x\)\W+M\(x\)", _offices.read_ssa),
    Publisher("SOA", r"\A\W?Table Name:.*\n\W?Table Identity:", _soa.read_csv, encoding="cp1252"),
    Publisher("SOA", r"(?s)\A\s*<.*?XTbML[\s>]", _soa.read_xml),
    Publisher("UN WPP", r"\A\W?country_code\W+(country|name)\W+age\W"),
    Publisher("UN WPP", r"\A.*\bLocID\W.*\bAgeGrpStart\W", renames=_WPP_COUNTS, count_unit=1000),
    Publisher("UN Data Portal", r"\A(sep ?=.\n)?(?=.*\bIndicatorId\W)(?=.*\bLocationId\W).*\bValue\b", _un.read_portal),
    Publisher("Statistics Canada", r"\A\W?REF_DATE\W+GEO\W+DGUID\W", _offices.read_statcan_rows),
    Publisher("Statistics Canada", r'"Table: \d\d-\d\d-\d{4}-\d\d', _offices.read_statcan_table),
    Publisher("WHO GHO", r"\A.*\n\W?Indicator\W+Age Group\W", _un.read_who_table, decimal=None),
    Publisher("WHO GHO", r"\A\W?IndicatorCode\W+Indicator\W.*FactValueNumeric", _un.read_who_rows),
    Publisher("Destatis", r"\A\W?(GENESIS-)?(Tabelle|Table): 12\d{3}-\d{4}", _destatis.read, None, "cp1252"),
    Publisher("STMF", r"CountryCode\W+Year\W+Week\W+Sex\W+D?0[-_]14", _stmf.read),
    Publisher("CDC WONDER", r'\A"?Notes"?[\t,].*\bDeaths\b', finish=_wonder.restore_zeros),
)


def recognise(document: Document) -> Publisher | None:
    return next((publisher for publisher in PUBLISHERS if document.matches(publisher.signature)), None)
