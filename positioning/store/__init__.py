"""The SQL store: tables, migrations and queries."""
