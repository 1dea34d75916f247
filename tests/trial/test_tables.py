import datetime
import os
from pathlib import Path

import openpyxl
import pytest

import dosedesign as dd
from trials import emax, trial

DESIGN = dd.Design([0, 12.5], [0.25, 0.5], 0.25)


def file(content, name="table.csv"):
    Path(name).write_bytes(content if isinstance(content, bytes) else content.encode())
    return name


def workbook(*sheets):
    book = openpyxl.Workbook()
    for rows in sheets:
        sheet = book.create_sheet()
        for row in rows:
            sheet.append(row)
    book.save("table.xlsx")
    return "table.xlsx"


@pytest.mark.parametrize(
    "content",
    [
        "dose,weight\n0,0.25\n12.5,0.5\ncontrol,0.25",
        "dose\tweight\r\n0\t.25\r\n12.5\t5e-1\r\nControl\t.25\r\n".encode("utf-16"),
        "sep=;\nDose;Weight\n0;0,25\n12,5;0,5\ncontrol;0,25\n",
        'dose,weight\n0,"0,25"\n"12,5","0,5"\ncontrol,"0,25"\n',
        "Étude 7\n\nx,WEIGHT , Dose (mg)\n,,\na,0.25,control\nb,0.5,12.5\n\nc,0.25,0\n".encode(
            "cp1252"
        ),
        "\ufeffdose,share\nplacebo,25%\n12.5,50 %\ncontrol,25%\nTotal,100%\n",
        "dose,weight (%)\n0,25\n12.5,50\ncontrol,25\n",
        "dose,patients\n0,10\n12.5,5\ncontrol,10\n12.5,15\n",
        "dose  weight\n   0    0.25\n12.5    0.50\ncontrol 0.25\n",
    ],
)
def test_a_design_reads_the_same_however_it_was_saved(content):
    assert dd.load_design(file(content)) == DESIGN


def test_a_workbook_reads_the_same():
    rows = [
        ["Design"],
        [],
        [None, "Dose", "Weight"],
        [None, 0, 0.25],
        [None, "12,5", 0.5],
        [None, "control", 0.25],
    ]
    assert dd.load_design(workbook([["notes"]], rows)) == DESIGN


@pytest.mark.parametrize(
    ("shares", "note"),
    [((0.33,) * 3, "0.99"), ((0.337,) * 3, "1.011"), ((33.3,) * 3, "percentages|0.999")],
)
def test_rounded_shares_are_rescaled_with_a_note(shares, note):
    with pytest.warns(dd.DoseDesignWarning, match=note):
        design = dd.load_design(file("dose,weight\n0,{}\n1,{}\n2,{}".format(*shares)))
    assert design.weights == pytest.approx([1 / 3] * 3)


@pytest.mark.parametrize(
    ("content", "message"),
    [
        ("dose,weight\n0,0.3\n1,0.4", "sum to 0.7"),
        ("dose,weight\n0,0,5\n1,0,5", "line 2: .* decimal commas"),
        ("dose\tpatients\n0\t5\n1,000\t5", "line 3, dose: .* decimals or thousands"),
        ("dose;patients\n0;5\n1.000;5", "decimals or thousands"),
        ("dose,weight\n0,1.5\n1,-0.5", "line 3"),
        ("dose,weight\n0,NA\n1,1", "line 2"),
        ("dose,weight\n10\u00b2,1", "is no dose"),
        ("dose,patients\n0,2.5", "whole number"),
        ("dose,weight,Weight\n0,1,1", "2 columns"),
        ("dose,wieght\n0,1", "the nearest row has dose, wieght"),
        ('dose,weight,note\n0,0.5,"open\n1,0.5,x\n', "quote"),
        ("dose,weight\n", "no rows"),
        (b"PK\x03\x04junk", "not a readable .xlsx"),
        (b"\x89PNG\x00\x00\xff\x01\x02\x03\x04\x05", "not a text file"),
    ],
)
def test_an_ambiguous_or_wrong_design_is_refused(content, message):
    with pytest.raises(dd.InputError, match=f"^table.csv: .*{message}"):
        dd.load_design(file(content))


def test_other_cells_settle_what_a_comma_means():
    assert dd.load_design(file("dose\tweight\n1,250\t0,5\n2\t0,5")).doses == (1.25, 2)
    with pytest.warns(dd.DoseDesignWarning, match="thousands"):
        assert dd.load_design(file("dose\tweight\n1,250\t0.5\n2\t0.5")).doses == (2, 1250)


@pytest.mark.parametrize("code_page", ["utf-8", "cp1251"])
def test_data_have_missing_values_and_headers_in_any_script(code_page):
    problem = trial(outcomes={"эффект": emax(), "b": emax()})
    text = "id;B;Эффект;Dose\n#1;NA;1,5;0\n#2;.;-2;0\n#3;;3;control\n#4;4;;7"
    expected = dd.Data(
        [0, 0, "control", 7], {"эффект": [1.5, -2, 3, None], "b": [None, None, None, 4]}
    )
    assert dd.load_data(file(text.encode(code_page)), problem) == expected


@pytest.mark.parametrize("cell", [datetime.date(2024, 5, 1), "=1+1", True])
def test_a_workbook_cell_that_is_no_number_is_not_taken_for_missing(cell):
    with pytest.raises(dd.InputError, match="line 2, efficacy"):
        dd.load_data(workbook([["dose", "efficacy"], [0, cell]]), trial(emax()))


def test_two_sheets_that_both_fit_are_ambiguous():
    rows = [["dose", "weight"], [0, 1]]
    with pytest.raises(dd.InputError, match="each hold such a table"):
        dd.load_design(workbook(rows, rows))


def test_a_name_cannot_become_a_spreadsheet_formula():
    problem = trial(outcomes={"=SUM(A1)": emax()})
    data = dd.Data([0.0], {"=SUM(A1)": [-1.5]})
    dd.save(data, "data.csv")
    assert Path("data.csv").read_text() == "dose,'=SUM(A1)\n0.0,-1.5\n"
    assert dd.load_data("data.csv", problem) == data


def test_a_singular_design_keeps_its_exact_dose_in_a_file():
    problem = dd.load("target-dose")
    dd.save(dd.solve(problem), "design.csv")
    assert dd.verify(problem, dd.load_design("design.csv")).status == "optimal"


def test_a_failed_write_leaves_the_old_file(monkeypatch, tmp_path):
    def full_disk(_):
        raise OSError(28, "No space left on device")

    file("old")
    monkeypatch.setattr(os, "fsync", full_disk)
    with pytest.raises(dd.InputError, match="No space left"):
        dd.save(DESIGN, "table.csv")
    assert [path.read_text() for path in tmp_path.iterdir()] == ["old"]
