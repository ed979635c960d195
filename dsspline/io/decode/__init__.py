"""From stored values to rows: what names mean, how values decode, and which rows count."""
