"""What CSV, TSV and workbooks share. `splitting` cuts lines into cells, and `header` finds the row that names them."""
