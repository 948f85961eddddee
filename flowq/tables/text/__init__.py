"""From bytes to text. `decoding.TextFile` gives a file's lines, and `codepages` recognises legacy encodings."""
