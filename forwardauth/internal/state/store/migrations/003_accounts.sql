-- Format 3 gives each fact about accounts and credentials a column of its own.

-- +goose Up
-- only postgres
-- Every write of an earlier format holds this lock, so none is under way while the tables change.
SELECT pg_advisory_xact_lock(hashtext('postern'), hashtext(current_schema()));

-- both
-- Replicas of formats 1 and 2 check the format only when they start. Renaming every table makes
-- each of their reads and writes fail. Later replicas keep checking, so later formats need not do this.
ALTER TABLE meta RENAME TO postern_meta;
ALTER TABLE counters RENAME TO postern_counters;
ALTER TABLE signing_keys RENAME TO postern_signing_keys;
ALTER TABLE users RENAME TO postern_users;
ALTER TABLE teams RENAME TO postern_teams;
ALTER TABLE memberships RENAME TO postern_memberships;
ALTER TABLE identities RENAME TO postern_identities;
ALTER TABLE factors RENAME TO postern_factors;
ALTER TABLE sessions RENAME TO postern_sessions;
ALTER TABLE grants RENAME TO postern_grants;
ALTER TABLE api_tokens RENAME TO postern_api_tokens;
ALTER TABLE definitions RENAME TO postern_definitions;
ALTER TABLE tickets RENAME TO postern_tickets;
ALTER TABLE throttles RENAME TO postern_throttles;
ALTER TABLE access_requests RENAME TO postern_access_requests;
ALTER TABLE audit_events RENAME TO postern_audit_events;
ALTER TABLE outbox RENAME TO postern_outbox;
ALTER TABLE changes RENAME TO postern_changes;
ALTER TABLE revocations RENAME TO postern_revocations;
ALTER TABLE member_counts RENAME TO postern_member_counts;
ALTER TABLE scim_users RENAME TO postern_scim_users;
ALTER TABLE scim_groups RENAME TO postern_scim_groups;
ALTER TABLE tallies RENAME TO postern_tallies;

-- One-time links: invitations, password links, resets, email confirmations and the setup link.
CREATE TABLE postern_links (
    secret_hash TEXT PRIMARY KEY,
    purpose     TEXT NOT NULL,
    user_id     TEXT NOT NULL, -- empty for the setup link
    email       TEXT NOT NULL, -- the address that it was mailed to, if it depends on one
    issuer_id   TEXT NOT NULL, -- the admin who made it, if it depends on one
    expires_at  BIGINT NOT NULL
);
CREATE INDEX links_user ON postern_links (user_id);
CREATE INDEX links_issuer ON postern_links (issuer_id);

INSERT INTO postern_links (secret_hash, purpose, user_id, email, issuer_id, expires_at)
SELECT hash,
    CASE kind WHEN 'invitation' THEN 'invitation' WHEN 'password link' THEN 'password' WHEN 'reset link' THEN 'reset'
        WHEN 'email link' THEN 'email' ELSE 'setup' END,
    user_id,
-- only sqlite3
    CASE WHEN kind IN ('reset link', 'email link') THEN json_extract(body, '$.Email') ELSE '' END,
-- only postgres
    CASE WHEN kind IN ('reset link', 'email link') THEN body::json ->> 'Email' ELSE '' END,
-- both
    '', expires_at
FROM postern_tickets WHERE kind IN ('invitation', 'password link', 'reset link', 'email link', 'setup link');

-- The app or the MCP site that a ticket or a message depends on.
ALTER TABLE postern_tickets ADD COLUMN app TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_tickets ADD COLUMN mcp_site TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_outbox ADD COLUMN app TEXT NOT NULL DEFAULT '';
-- An MCP client's authorization code lasts a minute. The client starts its login again.
DELETE FROM postern_tickets WHERE body LIKE '%"app":"mcp:%';
-- only sqlite3
UPDATE postern_tickets SET app = coalesce((SELECT atom FROM json_tree(body) WHERE key = 'app'), '') WHERE body LIKE '%"app":"%';
UPDATE postern_outbox SET app = coalesce((SELECT atom FROM json_tree(body) WHERE key = 'app'), '') WHERE body LIKE '%"app":"%';
-- only postgres
UPDATE postern_tickets SET app = coalesce(substring(body FROM '"app":"([^"]*)"'), '') WHERE body LIKE '%"app":"%';
UPDATE postern_outbox SET app = coalesce(substring(body FROM '"app":"([^"]*)"'), '') WHERE body LIKE '%"app":"%';

-- both
-- An MCP client's grant had the app name "mcp:SITE RESOURCE CLIENT_TAG DESTINATION CLIENT_NAME".
ALTER TABLE postern_grants ADD COLUMN mcp_site TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_grants ADD COLUMN mcp_resource TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_grants ADD COLUMN mcp_client_tag TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_grants ADD COLUMN mcp_destination TEXT NOT NULL DEFAULT '';
ALTER TABLE postern_grants ADD COLUMN mcp_client_name TEXT NOT NULL DEFAULT '';
-- The client's name comes last and may hold spaces, so its column holds the rest while each word is taken off.
UPDATE postern_grants SET mcp_client_name = substr(app, 5) WHERE app LIKE 'mcp:%';
-- only sqlite3
UPDATE postern_grants SET mcp_site = substr(mcp_client_name, 1, instr(mcp_client_name, ' ') - 1),
    mcp_client_name = substr(mcp_client_name, instr(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_resource = substr(mcp_client_name, 1, instr(mcp_client_name, ' ') - 1),
    mcp_client_name = substr(mcp_client_name, instr(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_client_tag = substr(mcp_client_name, 1, instr(mcp_client_name, ' ') - 1),
    mcp_client_name = substr(mcp_client_name, instr(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_destination = substr(mcp_client_name, 1, instr(mcp_client_name, ' ') - 1),
    mcp_client_name = substr(mcp_client_name, instr(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
-- only postgres
UPDATE postern_grants SET mcp_site = split_part(mcp_client_name, ' ', 1),
    mcp_client_name = substr(mcp_client_name, strpos(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_resource = split_part(mcp_client_name, ' ', 1),
    mcp_client_name = substr(mcp_client_name, strpos(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_client_tag = split_part(mcp_client_name, ' ', 1),
    mcp_client_name = substr(mcp_client_name, strpos(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';
UPDATE postern_grants SET mcp_destination = split_part(mcp_client_name, ' ', 1),
    mcp_client_name = substr(mcp_client_name, strpos(mcp_client_name, ' ') + 1) WHERE app LIKE 'mcp:%';

-- only postgres
-- +goose StatementBegin
CREATE OR REPLACE FUNCTION count_members() RETURNS trigger LANGUAGE plpgsql SET enable_seqscan = off SET jit = off AS $$
BEGIN
    INSERT INTO postern_member_counts
    SELECT kind, name, CASE TG_OP WHEN 'INSERT' THEN count(*) ELSE -count(*) END
    FROM (
        SELECT user_id, kind, CASE WHEN kind IN ('group', 'org') THEN name ELSE split_part(name, '@', 1) END AS name, count(*) AS moved
        FROM changed GROUP BY 1, 2, 3
    ) c
    WHERE CASE TG_OP WHEN 'INSERT' THEN moved ELSE 0 END = CASE WHEN kind IN ('group', 'org')
        THEN (SELECT count(*) FROM postern_memberships m WHERE m.user_id = c.user_id AND m.kind = c.kind AND m.name = c.name)
        ELSE (SELECT count(*) FROM postern_memberships m
            WHERE m.user_id = c.user_id AND m.kind || '' = c.kind AND split_part(m.name, '@', 1) = c.name) END
    GROUP BY kind, name;
    RETURN NULL;
END $$;
-- +goose StatementEnd
