"""What flowq adds to Typer: options that are declared once as a group, help pages, and checks on repeated flags."""
