"""The store's tables. Each step upgrades from the version before it, and is never edited."""

APPLICATION_ID = 0x504C5742  # "PLWB"

MIGRATIONS: tuple[str, ...] = (
    """
    CREATE TABLE state (key TEXT PRIMARY KEY, body BLOB NOT NULL);
    INSERT INTO state VALUES ('identity', CAST(lower(hex(randomblob(8))) AS BLOB));
    CREATE TABLE settings (fingerprint TEXT PRIMARY KEY, record TEXT NOT NULL);

    -- `place` orders the history. It follows the time, but never runs backward with a clock.
    CREATE TABLE cycles (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        place INTEGER NOT NULL UNIQUE,
        time_ms INTEGER NOT NULL UNIQUE,
        source TEXT NOT NULL,
        clock_doubt TEXT,
        solved INTEGER NOT NULL DEFAULT 0
    );
    CREATE INDEX unsolved_cycles ON cycles (place) WHERE NOT solved;
    CREATE TABLE rounds (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        cycle INTEGER NOT NULL REFERENCES cycles,
        station TEXT NOT NULL,
        digest BLOB NOT NULL UNIQUE,
        settings TEXT REFERENCES settings,
        body BLOB NOT NULL
    );
    CREATE INDEX rounds_by_cycle ON rounds (cycle);
    CREATE TABLE acts (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        after_place INTEGER NOT NULL,
        body BLOB NOT NULL
    );
    CREATE TABLE received (sender TEXT, number INTEGER, PRIMARY KEY (sender, number)) WITHOUT ROWID;

    CREATE TABLE epochs (
        number INTEGER PRIMARY KEY,
        cycle INTEGER NOT NULL UNIQUE REFERENCES cycles,
        time_ms INTEGER NOT NULL,
        alarms BLOB NOT NULL,
        body BLOB NOT NULL
    );
    CREATE INDEX epochs_by_time ON epochs (time_ms);
    CREATE TABLE checkpoints (place INTEGER PRIMARY KEY, alarms BLOB NOT NULL, memory BLOB NOT NULL);
    CREATE TABLE subjects (
        id INTEGER PRIMARY KEY,
        kind TEXT NOT NULL,
        name TEXT NOT NULL,
        UNIQUE (kind, name)
    );
    CREATE TABLE series (
        epoch INTEGER NOT NULL,
        chunk INTEGER NOT NULL,
        time_ms INTEGER NOT NULL,
        body BLOB NOT NULL,
        UNIQUE (epoch, chunk)
    );
    CREATE INDEX series_by_chunk ON series (chunk, time_ms);

    CREATE TABLE alarms (rule TEXT, subject TEXT, body BLOB NOT NULL, PRIMARY KEY (rule, subject));
    CREATE TABLE events (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        time_ms INTEGER NOT NULL,
        subject TEXT NOT NULL,
        body BLOB NOT NULL
    );
    CREATE INDEX events_by_time ON events (time_ms);
    CREATE INDEX events_by_subject ON events (subject, time_ms);

    CREATE TABLE outbox (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        output TEXT NOT NULL,
        priority INTEGER NOT NULL,
        kind TEXT NOT NULL,
        reference INTEGER,
        body BLOB,
        queued_ms INTEGER NOT NULL,
        refusal TEXT
    );
    CREATE INDEX outbox_in_order ON outbox (output, priority, id) WHERE refusal IS NULL;
    CREATE INDEX outbox_refused ON outbox (output, id) WHERE refusal IS NOT NULL;
    CREATE TABLE outputs (
        name TEXT PRIMARY KEY,
        waiting INTEGER NOT NULL DEFAULT 0,
        shed INTEGER NOT NULL DEFAULT 0,
        trouble TEXT
    );
    CREATE TABLE requests (
        id INTEGER PRIMARY KEY AUTOINCREMENT,
        taken INTEGER NOT NULL DEFAULT 0,
        outcome BLOB
    );
    """,
)
