"""The numbers that SAS and SPSS display as dates and durations."""

import re
from typing import NamedTuple

import numpy as np
import pandas as pd

_DAY = 86_400
_LONGEST = 1e12  # seconds: 30,000 years, so a larger number is no time, whatever its format


class Clock(NamedTuple):
    """A count of units of so many `seconds`, from `origin` or else as a duration."""

    seconds: int
    origin: str | None


#: By the name of a display format, without its width.
SAS = {
    r"DATE|(DDMMYY|MMDDYY|YYMMDD|MMYY|YYMM|YYQR?)[BCDNPS]?|(B|E|IS)8601DA|MONYY|YYMON|JULIAN"
    r"|DAY|DOWNAME|JULDAY|MONNAME|MONTH|QTRR?|WEEKDAY|WEEK[UVW]|YEAR"
    r"|WEEKDAT[EX]|WORDDAT[EX]|NLDATE\w*|EURDF(DD|DE|MY|WDX|WKX)|MINGUO|NENGO": Clock(
        _DAY, "1960-01-01"
    ),
    r"DATETIME|DATEAMPM|MDYAMPM|(B|E|IS)8601D[NTXZ]|DT(DATE|MONYY|WKDATX|YEAR|YYQC)|NLDATM\w*"
    r"|EURDFDT|[BE]8601LX": Clock(1, "1960-01-01"),
    r"TIME|TIMEAMPM|TOD|HHMM|HOUR|MMSS|(B|E|IS)8601(T[MXZ]|LZ)|NLTIME": Clock(1, None),
}
SPSS = {
    r"[AEJS]?DATE|DATETIME|YMDHMS|MOYR|QYR|WKYR": Clock(1, "1582-10-14"),
    r"[DM]?TIME": Clock(1, None),
}


def clock_of(form: str | None, clocks: dict[str, Clock]) -> Clock | None:
    """How a format such as "YYMMDD10." counts time; None for that of a plain number."""
    name = re.sub(r"\d*\.?\d*$", "", (form or "").strip().upper())
    return next((clock for names, clock in clocks.items() if re.fullmatch(names, name)), None)


def as_times(counts: pd.Series, clock: Clock) -> pd.Series | None:
    """Dates or durations, to the microsecond; None if a count is past any calendar."""
    seconds = counts.to_numpy(float) * clock.seconds
    if (np.abs(seconds) > _LONGEST).any():
        return None
    known = np.nan_to_num(seconds)
    whole = np.floor(known)  # apart from the fraction, as the sum can pass 2^53 microseconds
    micros = whole.astype(np.int64) * 10**6 + np.round((known - whole) * 1e6).astype(np.int64)
    spans = micros.astype("m8[us]")
    times = spans if clock.origin is None else np.datetime64(clock.origin, "us") + spans
    return pd.Series(times, counts.index).mask(np.isnan(seconds))
