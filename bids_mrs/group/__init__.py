"""Tables, harmonisation and statistics over many scans."""
