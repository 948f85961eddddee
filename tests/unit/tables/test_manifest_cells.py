from flowq.tables.source import TableOptions
from flowq.tables.table import Table


def test_a_csv_manifest_with_a_rows_own_columns_is_surveyed(tmp_path):
    (path := tmp_path / "manifest.csv").write_text(
        'file,node,key,index,sha256,worker,prompt,columns\na.png,image,0,0,ab,w,a fox,"{""sku"": 1}"\n'
    )
    table = Table.at(path, TableOptions())
    assert table.survey().rows == 1
    assert [(row["prompt"], row["columns"]) for row in table] == [("a fox", {"sku": 1})]
