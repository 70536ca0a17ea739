import datetime

import numpy as np
import pandas as pd
import pytest

from jaxspat._panel.periods import next_periods, order_periods, sort_periods


def dates(freq, start="2001-01-01", count=14, **options):
    return list(pd.date_range(start, periods=count, freq=freq, **options))


def words(text):
    return text.split("|")


# Regular sequences: the last two labels are what the others must lead to.
REGULAR = {
    "years": list(range(1998, 2004)),
    "every five years": list(range(1970, 2000, 5)),
    "negative": list(range(-3, 3)),
    "whole floats": [1998.0, 1999.0, 2000.0, 2001.0, 2002.0, 2003.0],
    "fractions": [2001.0, 2001.25, 2001.5, 2001.75, 2002.0, 2002.25],
    "tenths": [0.1, 0.2, 0.3, 0.4, 0.5, 0.6],
    "month codes": [200109, 200110, 200111, 200112, 200201, 200202],
    "quarter codes": [20013, 20014, 20021, 20022, 20023, 20024],
    "day codes": [20010129, 20010130, 20010131, 20010201, 20010202, 20010203],
    "numeric text": words("8|9|10|11|12|13"),
    "padded text": words("04|05|06|07|08|09"),
    "prefix": words("t8|t9|t10|t11|t12|t13"),
    "waves": words("wave 7|wave 8|wave 9|wave 10|wave 11|wave 12"),
    "quarters": words("2001Q1|2001Q2|2001Q3|2001Q4|2002Q1|2002Q2"),
    "stata quarters": words("2001q3|2001q4|2002q1|2002q2|2002q3|2002q4"),
    "quarter first": words("Q3 2001|Q4 2001|Q1 2002|Q2 2002|Q3 2002|Q4 2002"),
    "stata months": words("2001m9|2001m10|2001m11|2001m12|2002m1|2002m2"),
    "months": words("2001-09|2001-10|2001-11|2001-12|2002-01|2002-02"),
    "month first": words("11/2001|12/2001|01/2002|02/2002|03/2002|04/2002"),
    "halves": words("2001h1|2001h2|2002h1|2002h2|2003h1|2003h2"),
    "stata weeks": words("2001w51|2001w52|2002w1|2002w2|2002w3|2002w4"),
    "iso weeks": words("2020-W52|2020-W53|2021-W01|2021-W02|2021-W03|2021-W04"),
    "fiscal years": words("1997/98|1998/99|1999/00|2000/01|2001/02|2002/03"),
    "early fiscal years": words("2001-02|2002-03|2003-04|2004-05|2005-06|2006-07"),
    "spans": [f"{year}-{year + 4}" for year in range(1980, 2010, 5)],
    "month names": words("Oct 2001|Nov 2001|Dec 2001|Jan 2002|Feb 2002|Mar 2002"),
    "iso dates": [f"{date:%Y-%m-%d}" for date in dates("ME")],
    "day first": [f"{date:%d/%m/%Y}" for date in dates("QE")],
    "month first dates": [f"{date:%m/%d/%Y}" for date in dates("D", "2001-01-09")],
    "new years": [f"01.01.{year}" for year in range(2001, 2007)],
    "date objects": [datetime.date(year, 7, 1) for year in range(2001, 2007)],
    "mid-month": [date + pd.Timedelta(days=14) for date in dates("MS")],
    "summer time": dates("D", "2001-03-20", tz="Europe/Rome"),
    "hours over summer time": dates("h", "2001-03-24 20:00", tz="Europe/Rome"),
    "durations": list(pd.to_timedelta(range(6), unit="D")),
    **{
        f"dates {freq}": dates(freq)
        for freq in words("YS|YE|5YS|QS|QE|MS|ME|BME|BMS|W|2W|4W|D|B|h")
    },
    **{
        f"Period {freq}": list(pd.period_range("2001", periods=6, freq=freq))
        for freq in "YQMWD"
    },
}


@pytest.mark.parametrize("style", REGULAR)
def test_periods_sort_show_gaps_and_continue(style):
    labels = REGULAR[style]
    shuffled = [labels[i] for i in np.random.default_rng(0).permutation(len(labels))]
    assert sort_periods(shuffled) == labels
    assert order_periods(shuffled)[1] is None

    gap = order_periods(labels[:2] + labels[3:])[1]
    before, after = (str(labels[i]).removesuffix(" 00:00:00") for i in (1, 3))
    assert gap.replace("'", "") == f"between {before} and {after}"

    following = next_periods(labels[:-2], 2)
    assert following == labels[-2:]
    assert type(following[0]) is type(labels[-1])


def test_rounded_fractions_of_a_year_have_no_gap():
    months = np.round(2001 + np.arange(14) / 12, 2)
    assert order_periods(months)[1] is None
    assert order_periods(np.delete(months, 2))[1] == "between 2001.08 and 2001.25"


def test_ordered_categories_give_the_order():
    seasons = ["winter", "spring", "summer", "autumn"]
    labels = pd.Categorical(["autumn", "summer", "winter"], seasons, ordered=True)
    assert sort_periods(labels) == ["winter", "summer", "autumn"]
    assert order_periods(labels)[1] == "between 'winter' and 'summer'"
    wrapped = pd.Categorical([0, 98, 99], [98, 99, 0], ordered=True)
    assert sort_periods(wrapped) == [98, 99, 0]


def test_ordered_categories_hide_neither_time_order_nor_gaps():
    alphabetical = pd.Categorical(["9", "10", "11"], ordered=True)
    assert sort_periods(alphabetical) == ["9", "10", "11"]
    years = pd.Categorical([2001, 2002, 2004], ordered=True)
    assert order_periods(years)[1] == "between 2002 and 2004"


def test_labels_without_a_pattern_still_continue():
    assert next_periods(["before", "after"], 2) == ["after+1", "after+2"]
    assert next_periods([2001], 1) == [2002]
    assert next_periods(["2001Q4"], 1) == ["2002Q1"]


@pytest.mark.parametrize(
    ("labels", "message"),
    [
        (["01/02/2024", "01/03/2024"], "ambiguous.*to_datetime"),
        (["before", "after"], "cannot be told.*ordered pandas.Categorical"),
        (["2001Q1", "2001m5"], "cannot be told"),
        (["2001Q4", "2001Q5"], "cannot be told"),
        (["2001", "2002", "Total"], "'Total'.*cannot be told"),
        (["2001Q1", "2001q1"], "'2001Q1' and '2001q1' are the same time"),
        (["2001.1", "2001.10"], "same time"),
        ([1.0, np.nan], "missing"),
        ([1.0, np.inf], "infinite"),
    ],
)
def test_unclear_periods_are_refused(labels, message):
    with pytest.raises(ValueError, match=message):
        sort_periods(labels)
