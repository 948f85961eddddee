import copy
import tracemalloc

import jinja2
import pytest

from flowq import FlowqError, PermanentError
from flowq.nodes.text.templates import render

VARIABLES = {
    "subject": "a red fox",
    "count": 3,
    "ratio": 0.126,
    "flag": True,
    "nothing": None,
    "styles": ["ink", "oil", "ink"],
    "row": {"seed": 2**64 - 1, "tags": ["a", "b"]},
    "rows": [{"name": "b", "score": 2}, {"name": "a", "score": 1}, {"name": "c", "score": 2}],
}

ORDINARY = [
    "{{ subject }}, {{ count + 1 }} {{ flag }} {{ nothing }} {{ styles }} {{ row.seed }} {{ row['tags'][1] }}\n",
    "{{ subject|upper|truncate(7, leeway=0) }} {{ subject|title }} {{ subject|replace('red', 'blue')|capitalize }}",
    "{{ absent|default('none') }}{% if absent %}x{% endif %}{{ 'y' if not flag }}{{ absent is defined }}",
    "{% for s in styles %}{{ loop.index }}/{{ loop.length }}. {{ s }}{{ ', ' if not loop.last }}{% endfor %}",
    "{% for s in styles if s != 'oil' %}{{ loop.cycle('+', '-') }}{{ s }}{% else %}none{% endfor %}",
    "{% for name, value in row.items() %}{{ name }}={{ value }};{% endfor %}{{ row.get('absent', 5) }}",
    "{{ rows|selectattr('score', 'gt', 1)|map(attribute='name')|join(' & ') }} {{ rows|sum(attribute='score') }}",
    "{{ (rows|sort(attribute='name')|first).name }} {{ styles|unique|list }} {{ styles|map('upper')|join }}",
    "{% for group in rows|groupby('score') %}{{ group.grouper }}:{{ group.list|length }} {% endfor %}",
    "{{ '%05.1f%%'|format(ratio * 100) }} {{ '%s-%03d' % (subject, count) }} {{ '{:>6.2f}|{}'.format(ratio, 1) }}",
    "{{ subject.split()[-1].upper() }} {{ subject[2:5] }} {{ ', '.join(styles) }} {{ subject ~ count }} {{ '-' * 9 }}",
    "{% set ns = namespace(n=0) %}{% for i in range(5) %}{% set ns.n = ns.n + i %}{% endfor %}{{ ns.n }}",
    "{% macro weight(word, by=1.2) %}({{ word }}:{{ by }}){% endmacro %}{{ weight(subject) }}{{ weight('x', by=2) }}",
    "{% macro box() %}[{{ caller() }}]{% endmacro %}{% call box() %}{{ count }}{% endcall %}",
    "{% set text %}a {{ count }}{% endset %}{% filter upper %}{{ text }}{% endfilter %}{% raw %}{{ x }}{% endraw %}",
    "{% set a, b = 1, 2 %}{% with c = a + b %}{{ c ** 4 }} {{ 2 ** 64 }} {{ {'k': [a, b]}|tojson }}{% endwith %}",
    "{{ ratio|round(2) }} {{ count is odd }} {{ 1 < count <= 3 }} {{ 'ink' in styles }} {{ styles|batch(2)|list }}",
    "{% for x in [[1, [2]], 3] recursive %}{{ loop(x) if x is iterable else x }}{% endfor %}",
    "{{ subject|wordwrap(5)|indent(2) }} {{ '<b>'|e }} {{ subject|center(15) }} {{ ' x '|trim }} {{ []|first }}",
    "{% for s in styles %}{% if not loop.first %}{{ loop.previtem }}{% elif flag %}!{% endif %}{% endfor %}",
]


@pytest.mark.parametrize("template", ORDINARY)
def test_an_ordinary_template_gives_what_jinja2_gives(template):
    assert render(template, VARIABLES) == jinja2.Template(template).render(VARIABLES)


def test_a_loop_over_five_thousand_rows_fits_the_budget():
    rows = [{"prompt": f"a photo of thing number {n}"} for n in range(5000)]
    template = "{% for i in range(5000) %}{{ loop.index }}/{{ rows|length }} {{ rows[i].prompt }}\n{% endfor %}"
    assert render(template, {"rows": rows}).splitlines()[-1] == "5000/5000 a photo of thing number 4999"


def test_a_value_is_never_read_as_a_template():
    assert render("{{ text }}", {"text": "{{ 7 * 7 }} <&>"}) == "{{ 7 * 7 }} <&>"


def test_a_variable_is_found_whatever_its_case():
    assert render("{{ Subject }} {{ style }}", {"subject": "fox", "STYLE": "ink"}) == "fox ink"


def test_a_column_may_share_its_name_with_a_method():
    assert render("{{ row.items }} {{ row.values }}", {"row": {"items": 2, "values": 3}}) == "2 3"


@pytest.mark.parametrize("template", ["{{ subjcet }}", "{{ 'a ' ~ subjcet }}", "{{ row.subjcet|upper }}"])
def test_printing_a_missing_variable_fails_and_lists_those_there_are(template):
    with pytest.raises(PermanentError, match=r"subjcet.*its variables: subject, count"):
        render(template, VARIABLES)


@pytest.mark.parametrize(
    ("template", "fault"),
    [
        ("a\n{{ subject", "line 2"),
        ("{{ subject|uper }}", 'Did you mean "upper"'),
        ("{{ styles|random }}", 'no filter "random"'),
        ("{{ subject|attr('upper') }}", 'no filter "attr"'),
        ("{% include 'other.txt' %}", "other templates"),
        ("{% import 'os' as os %}", "other templates"),
        ("{{ " + "(" * 2000 + "1" + ")" * 2000 + " }}", "nests too deeply"),
        ("{% for a in b %}" * 30 + "{% endfor %}" * 30, "nests too deeply"),
        ("x" * 50_001, "limit is 50,000"),
    ],
    ids=lambda value: value[:30],
)
def test_a_template_that_cannot_work_is_refused_before_it_runs(template, fault):
    with pytest.raises(FlowqError, match=fault):
        render(template, VARIABLES)


@pytest.mark.parametrize(
    "template",
    [
        "{{ subject.__class__ }}",
        "{{ subject['__class__'].__mro__ }}",
        "{{ subject.upper }}",
        "{{ range.__globals__ }}",
        "{{ range }}",
        "{{ self._TemplateReference__context }}",
        "{{ '{0.__class__}'.format(subject) }}",
        "{{ [subject]|map(attribute='__class__')|join }}",
        "{{ lipsum(1) }}",
        "{{ subject.encode() }}",
        "{{ styles.append(1) }}",
        "{{ row.pop('seed') }}",
        "{% set row.seed = 1 %}",
    ],
)
def test_a_template_reaches_only_data_and_changes_none(template):
    variables = copy.deepcopy(VARIABLES)
    with pytest.raises(PermanentError):
        render(template, variables)
    assert variables == VARIABLES


DOUBLING = "{% set ns = namespace(v=START) %}{% for i in range(99) %}{% set ns.v = STEP %}{% endfor %}{{ ns.v }}"


@pytest.mark.parametrize(
    "template",
    [
        "{{ 'x' * 10**9 }}",
        "{{ [[[0] * 999] * 999] * 999 }}",
        "{{ 9 ** (9 ** 9) }}",
        "{{ range(10**30)|length }}",
        "{% for a in range(999) %}{% for b in range(999) %}{% for c in styles %}{% endfor %}{% endfor %}{% endfor %}",
        "{% for a in range(9999) %}" + "x" * 9999 + "{% endfor %}",
        DOUBLING.replace("START", "'x'").replace("STEP", "ns.v ~ ns.v"),
        DOUBLING.replace("START", "[]").replace("STEP", "[ns.v, ns.v]"),
        DOUBLING.replace("START", "3").replace("STEP", "ns.v * ns.v"),
        "{{ '%999999999d' % 1 }}",
        "{{ '%*d'|format(999999999, 1) }}",
        "{{ '%(a).999999999f' % {'a': 1.0} }}",
        "{{ ('%(a)s' * 20000) % {'a': 'x' * 20000} }}",
        "{{ '%999999999d' is odd }}",
        "{{ '{:{}}'.format(1, 999999999) }}",
        "{{ 'x'|center(10**9) }}",
        "{{ 'x'.zfill(10**9) }}",
        "{{ ('x\n' * 9999)|indent(99999) }}",
        "{{ ('x' * 30000)|replace('', 'y' * 30000) }}",
        "{{ ['x' * 30000]|map('replace', 'x', 'y' * 30000)|list }}",
        "{{ range(20000)|join('x' * 50000) }}",
        "{{ ('x ' * 20000)|wordwrap(1, wrapstring='y' * 50000) }}",
        "{{ [1]|batch(10**9, 0)|list }}",
        "{{ [1]|slice(10**9)|list }}",
        "{{ 1|round(-10**9) }}",
        "{{ [[1]]|tojson(10**9) }}",
        "{{ range(9999)|select('in', range(9999))|list }}",
    ],
    ids=lambda template: template[-50:],
)
def test_a_template_that_asks_too_much_stops_before_it_takes_the_memory(template):
    tracemalloc.start()
    try:
        with pytest.raises(PermanentError, match=r"250,000 steps|4,096 bits"):
            render(template, VARIABLES)
        assert tracemalloc.get_traced_memory()[1] < 30_000_000
    finally:
        tracemalloc.stop()


@pytest.mark.parametrize(
    ("body", "fault"),
    [("{{ m(n) }}", "RecursionError"), ("{% if n %}{{ m(n - 1) }}{{ m(n - 1) }}{% endif %}", "250,000 steps")],
)
def test_a_macro_that_would_never_end_fails_its_item(body, fault):
    with pytest.raises(PermanentError, match=fault):
        render("{% macro m(n) %}" + body + "{% endmacro %}{{ m(50) }}", {})
