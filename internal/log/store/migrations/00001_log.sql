-- One row. A writer locks it for the length of its transaction. Counting
-- commits makes even an empty one write, and so test the disk.
CREATE TABLE head (
    id      INTEGER PRIMARY KEY,
    size    BIGINT NOT NULL,
    leaf    BYTEA,
    commits BIGINT NOT NULL DEFAULT 0
);
INSERT INTO head (id, size) VALUES (1, 0);

-- hashes holds the entry's leaf hash, then the root of each subtree that it completes.
CREATE TABLE entries (
    idx    INTEGER PRIMARY KEY,
    hashes BYTEA NOT NULL,
    body   BYTEA NOT NULL
);

-- What an entry names by hash, and which can be erased without breaking the tree.
CREATE TABLE records (
    idx  BIGINT NOT NULL,
    hash TEXT NOT NULL,
    body BYTEA NOT NULL,
    PRIMARY KEY (idx, hash)
);

-- The entries that the present state still depends on, which are all that a
-- server replays when it starts. sealed is an encrypted secret; it is never exported.
CREATE TABLE state (
    idx     INTEGER PRIMARY KEY,
    topic   TEXT NOT NULL,
    expires BIGINT,
    sealed  BYTEA
);
CREATE INDEX state_topic ON state (topic);

CREATE TABLE checkpoints (
    id   INTEGER PRIMARY KEY,
    size BIGINT NOT NULL,
    note BYTEA NOT NULL
);

-- Statements that were accepted and are still fresh enough to be replayed.
CREATE TABLE spent (
    hash    TEXT PRIMARY KEY,
    expires BIGINT NOT NULL
);

-- The files to which old entries have moved, and the hashes that those left behind.
CREATE TABLE archives (
    next     INTEGER PRIMARY KEY,
    first    BIGINT NOT NULL UNIQUE,
    location TEXT NOT NULL,
    hash     TEXT NOT NULL
);
CREATE TABLE archived (
    idx    INTEGER PRIMARY KEY,
    hashes BYTEA NOT NULL
);

-- What filters read of the entries, a block of them in each row.
CREATE TABLE blocks (
    number INTEGER PRIMARY KEY,
    body   BYTEA NOT NULL
);

-- Each node that is serving counts up its own row.
CREATE TABLE nodes (
    id    TEXT PRIMARY KEY,
    beats BIGINT NOT NULL
);
