from dataclasses import replace

import numpy as np
import pandas as pd
import pytest
from playwright.sync_api import expect
from report.made_up import result, trained

from seamline.data import Stretch, with_known
from seamline.data.labelled import labelled

AWKWARD = [
    '<img src=x onerror="document.title=1"> & </script>',
    'Heben, "schwer"; it\'s',
    "Größe é 泵 🚀",
    "=SUM(A1); -x",
    "007",
    "NA",
    "__proto__",
]


def knowing(found, *stretches):
    found.series = replace(found.series, known=tuple(Stretch(*each, "") for each in stretches))
    return found


def saved(report, tmp_path):
    report.save(tmp_path / "known.csv")
    header, *lines = (tmp_path / "known.csv").read_text().splitlines()
    assert header == "series,regime,start,end"
    return lines


def test_only_what_was_set_or_confirmed_is_saved(report_of, tmp_path):
    report = report_of([trained(name=name) for name in ("one", "two", "three")])
    report.name("0", "rest")
    report.button("Save labels")
    expect(report.page.locator("#saved")).to_contain_text("No rows are labelled yet")

    report.click(10)
    report.button("Confirm")
    report.drag(70, 80)
    report.drag(90.5, 94.5)
    report.give("rest")
    assert report.ribbon == ["rest", "1", "2", "rest", "2"]
    report.show("three")
    report.button("Confirm the whole run")
    assert saved(report, tmp_path) == [
        *("one,rest,0,40", "one,1,70,80", "one,2,80,81", "one,rest,90,95"),
        *("three,rest,0,40", "three,1,40,70", "three,2,70,100"),
    ]


def test_the_keyboard_corrects_too(report_of, tmp_path):
    report = report_of(trained())
    report.press("ArrowRight", ",", ",", "ArrowRight", "0")
    assert saved(report, tmp_path) == ["run,0,37,38", "run,1,38,40", "run,0,70,100"]
    report.press("Delete", "ArrowLeft", "c")
    assert saved(report, tmp_path) == ["run,0,37,38", "run,1,38,70"]


def test_any_edits_agree_with_painting_row_by_row(report_of, tmp_path):
    report = report_of(knowing(found := trained(), (20, 50, "2")))
    rng, states = np.random.default_rng(0), [np.repeat([-1, 2, -1], [20, 30, 50])]
    for action in rng.choice(["c", "c", "0", "1", "2", "Delete", "Control+z"], 30):
        start, end = np.sort(rng.choice(np.arange(1, 101), 2, replace=False)) - [1, 0]
        report.page.fill("#start", str(start))
        report.page.fill("#end", str(end))
        report.page.locator("#end").blur()
        report.press(action)
        labels = states[-1].copy()
        if action == "Control+z":
            states = states[:-1] or states
        elif action != "Delete" or (labels[start:end] >= 0).any():
            shown = np.where(labels < 0, found.regimes, labels)[start:end]
            labels[start:end] = shown if action == "c" else "012".find(action)
            states.append(labels)
    report.save(tmp_path / "known.csv")
    labels = np.full(100, -1)
    for _, regime, start, end in pd.read_csv(tmp_path / "known.csv").to_numpy():
        assert (labels[start:end] == -1).all()
        labels[start:end] = regime
    assert len(states) > 10 and labels.tolist() == states[-1].tolist()


def test_undo_and_redo_cover_names_and_merging(report_of, tmp_path):
    report = report_of(trained(names=["a", "b", "c"]))
    report.button("Confirm the whole run")
    report.name("c", "b")
    assert report.ribbon == ["a", "b"]
    report.name("b", "both")
    assert saved(report, tmp_path) == ["run,a,0,40", "run,both,40,100"]
    report.press("Control+z", "Control+z")
    assert report.ribbon == ["a", "b", "c"]
    report.button("Redo")
    assert report.ribbon == ["a", "b"]
    report.name("a", "  ")
    assert report.ribbon == ["a", "b"] and "cannot be blank" in report.status


def test_names_stay_text_and_come_back_as_typed(report_of, tmp_path):
    name, column = '# <b>run</b>, "1"', '<a href="x">&amp;</a>'
    found = trained(range(100, 700, 100), 700, name=name, columns=[column])
    report = report_of(found)
    for old, new in enumerate(AWKWARD[:-1]):
        report.name(str(old), new)
    report.click(650)
    report.give("A new regime")
    report.page.keyboard.type(AWKWARD[-1] + "\n")
    report.button("Confirm the whole run")
    assert report.ribbon == AWKWARD
    assert report.hover(150)["labelled"] == AWKWARD[1]
    assert report.captions[0] == column
    assert report.page.locator("#explorer :is(img, a)").count() == 0

    report.save(tmp_path / "known.csv")
    (run,) = with_known([found.series], tmp_path / "known.csv")
    assert [stretch.name for stretch in run.known] == AWKWARD
    assert ",=SUM" not in (tmp_path / "known.csv").read_text().replace('"', "")


def test_the_labels_that_the_model_was_given_are_kept(report_of, tmp_path):
    names = ["rest", "lift", "lower"]
    old = knowing(trained([50], name="old"), (0, 50, "rest")).series
    same = knowing(trained([30], name="same"), (10, 20, "lift"), (90, 95, "rest")).series
    runs = [trained(name="new", names=names), trained([30], name="same", names=names)]
    for run in runs:
        run._labelled = labelled([old, same])
    report = report_of(runs)
    report.name("rest", "idle")
    report.show("same")
    assert report.ribbon == ["idle", "lift", "idle", "lift", "idle", "lift"]
    report.click(92)
    report.button("Unlabel")
    assert saved(report, tmp_path) == ["same,lift,10,20", "old,idle,0,50"]
    expect(report.page.locator("#saved-notes")).to_contain_text("1 other series, such as “old”")


def test_series_that_were_segmented_alone_do_not_share_their_numbers(report_of, tmp_path):
    report = report_of([result([50], name=name) for name in ("one", "two")])
    for series in ("one", "two"):
        report.show(series)
        report.name("1", "high")
        report.button("Confirm the whole run")
    assert saved(report, tmp_path) == [
        *("one,one 0,0,50", "one,high,50,100", "two,two 0,0,50", "two,high,50,100")
    ]


def test_training_is_told_of_the_regimes_that_have_no_label(report_of, tmp_path):
    report = report_of(trained())
    report.press("ArrowRight", "c")
    assert report.save(tmp_path / "known.csv").endswith('known="known.csv", regimes=3)')
    report.name("2", "shaking")
    report.save(tmp_path / "known.csv")
    expect(report.page.locator("#saved-notes")).to_contain_text("No rows are labelled “shaking”")
    report.button("Confirm the whole run")
    assert report.save(tmp_path / "known.csv").endswith('known="known.csv")')


def test_work_survives_a_reload_and_leaving_it_unsaved_asks_first(report_of, tmp_path):
    report, asked = report_of([trained(name=name) for name in ("one", "two")]), []
    report.page.on("dialog", lambda dialog: (asked.append(dialog.type), dialog.accept()))

    def reload():
        report.page.reload()
        report.ready()

    report.show("two")
    report.click(50)
    reload()
    assert asked == []
    report.name("1", "lift")
    report.drag(70, 75)
    report.press("+")
    view = report.view
    reload()
    assert (asked, report.view) == (["beforeunload"], view)
    assert saved(report, tmp_path) == ["two,lift,70,75", "two,2,75,76"]
    reload()
    assert len(asked) == 1
    report.press("Control+z", "Control+z", "a")
    assert report.ribbon == ["0", "1", "2"]


def test_work_belongs_to_its_own_result_and_follows_between_tabs(report_of):
    first, second = report_of(trained()), report_of(trained())
    first.name("0", "rest")
    expect(second.page.locator("#ribbon bdi").first).to_have_text("rest")
    assert report_of(trained([41, 70])).ribbon == ["0", "1", "2"]


def test_a_browser_without_storage_says_so_and_still_saves(report_of, tmp_path):
    full = "Storage.prototype.setItem = () => { throw new DOMException('', 'QuotaExceededError') }"
    report = report_of(trained([50]), before=full)
    report.button("Confirm the whole run")
    expect(report.page.locator("#trouble")).to_contain_text("cannot keep your work")
    assert saved(report, tmp_path) == ["run,0,0,50", "run,1,50,100"]


def test_the_ten_stretches_can_be_worked_through(report_of, tmp_path):
    runs = [trained(range(50, 1000, 50), 1000, kinds=np.arange(20) % 4, name=n) for n in "ab"]
    report, asked = report_of(runs), {"a": set(), "b": set()}
    items = report.page.locator("#queries li").all()
    for item in items:
        series, start, end = (
            int(item.get_attribute(f"data-{k}")) for k in ("series", "start", "end")
        )
        asked["ab"[series]] |= set(range(start, end))
        report.press("n")
        expect(item).to_have_class("current")
        assert report.view[0] <= start < end <= report.view[1]
        report.press("c")
    assert len(items) == report.page.locator("#queries .done").count() == 10
    for line in saved(report, tmp_path):
        series, _, start, end = line.split(",")
        rows = set(range(int(start), int(end)))
        assert rows <= asked[series]
        asked[series] -= rows
    assert asked == {"a": set(), "b": set()}


def field(report, at):
    return report.page.locator("#regimes input").nth(at)


def listed(report):
    """Each regime's name, colour and key."""
    return report.page.locator("#regimes li").evaluate_all(
        "items => items.map(({children: [i, input, key]}) => "
        "[input.value, i.style.background, key.textContent])"
    )


@pytest.mark.parametrize("button", ["Confirm the whole run", "Confirm"])
def test_a_click_that_ends_the_typing_of_a_name_counts(report_of, tmp_path, button):
    report = report_of([trained([50], name=name) for name in ("one", "two")])
    report.button("Confirm the whole run")
    report.save(tmp_path / "known.csv")
    report.show("two")
    report.click(10)
    field(report, 0).fill(name := "a name that is far wider than the menu was")
    report.page.get_by_role("button", name=button, exact=True).click(delay=100)
    expect(report.page.locator("#command")).to_be_hidden()
    report.page.click("#saved")
    expect(report.page.locator("#saved")).to_be_hidden()
    assert f"two,{name},0,50" in saved(report, tmp_path)
    expect(report.page.locator("#command")).to_be_visible()


def test_a_series_that_was_segmented_alone_lists_only_its_own_numbers(report_of):
    report = report_of([result([30, 60], name=name) for name in ("one", "two")])
    report.name("1", "high")
    report.button("Confirm the whole run")
    report.show("two")
    names, colours, keys = zip(*listed(report), strict=True)
    assert (names, keys) == (("high", "0", "1", "2"), ("3", "0", "1", "2"))
    assert len(set(colours)) == 4
    report.name("2", "0")
    assert report.ribbon == ["0", "1", "0"] and len(listed(report)) == 3


def test_keys_move_through_the_menu_and_only_enter_chooses(report_of):
    report = report_of(trained(names=["a", "b", "c"]))
    report.click(10)
    for keys, ribbon in [
        (["ArrowDown", "ArrowDown", "c", "End", "Escape"], ["a", "b", "c"]),
        (["ArrowDown", "ArrowDown", "Enter"], ["b", "c"]),
        (["c", "Enter"], ["c", "b", "c"]),
    ]:
        report.page.focus("#assign")
        report.press(*keys)
        assert report.ribbon == ribbon
        assert report.page.locator("#undo").is_enabled() == ("Enter" in keys)


@pytest.mark.parametrize("names", [["0", "1", "2"], ["3", "1", "2"]])
def test_a_digit_gives_the_regime_of_that_name_whatever_was_merged(report_of, names):
    report = report_of(trained(names=names))
    report.name("1", names[0])
    report.drag(10.5, 19.5)
    report.press("2")
    assert report.ribbon == [names[0], "2", names[0], "2"]
    report.press(names[0])
    assert report.ribbon == [names[0], "2"]


def test_a_name_that_is_still_being_typed_survives_a_reload(report_of):
    report = report_of(trained())
    report.page.on("dialog", lambda dialog: dialog.accept())
    field(report, 1).click()
    report.page.keyboard.type("lift")
    report.page.reload()
    assert report.ready().ribbon == ["0", "lift", "2"]


def test_a_merge_is_said_and_can_become_a_swap(report_of, tmp_path):
    report = report_of(trained(names=["a", "b", "c"]))
    report.name("a", "c")
    expect(report.page.locator("#merged")).to_contain_text("“a” and “c” are now one regime")
    report.button("Swap their names instead")
    expect(report.page.locator("#merged")).to_be_hidden()
    report.button("Confirm the whole run")
    assert saved(report, tmp_path) == ["run,c,0,40", "run,b,40,70", "run,a,70,100"]


def test_a_name_that_the_reader_takes_for_none_is_refused(report_of):
    report = report_of(trained())
    for name in ("#N/A", " #DIV/0!", "NaN"):
        report.name("1", name)
        assert report.ribbon == ["0", "1", "2"] and f"cannot be “{name.strip()}”" in report.status


def test_the_stretches_to_label_go_by_the_new_names(report_of):
    report = report_of(trained(range(50, 1000, 50), 1000, kinds=np.arange(20) % 2))
    reasons = report.page.locator("#queries small")
    before = reasons.all_text_contents()
    report.name("0", "rest {1}")
    report.name("1", "7")
    after = [it.replace("regime 1", "regime 7").replace("regime 0", "rest {1}") for it in before]
    assert after != before
    expect(reasons).to_have_text(after)
