"""What the derivatives hold. Each key and column is declared once, with its type and meaning."""
