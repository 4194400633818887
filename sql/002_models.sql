-- The models, and what is kept so that they can be judged.

CREATE TABLE models (
    name VARCHAR NOT NULL,
    kind VARCHAR NOT NULL, -- ngrams, linear, classifier, embedder or service
    label VARCHAR,
    threshold DOUBLE,
    created_at TIMESTAMP NOT NULL,
    examples BIGINT,
    positives BIGINT,
    precision DOUBLE,
    recall DOUBLE,
    f1 DOUBLE,
    average_precision DOUBLE,
    base_rate DOUBLE,
    expected_precision DOUBLE,
    input VARCHAR NOT NULL, -- text or image
    features VARCHAR,
    source VARCHAR,
    parameters JSON NOT NULL,
    version BIGINT NOT NULL -- a hash of all that decides its output
);

-- Apart from `models`, so that reading that shows no megabytes.
CREATE TABLE model_weights (model VARCHAR NOT NULL, weights BLOB NOT NULL);

-- No text is kept here, so that erasing a post leaves no copy.
CREATE TABLE model_examples (
    model VARCHAR NOT NULL,
    split VARCHAR NOT NULL,
    example_key BIGINT NOT NULL,
    positive BOOLEAN NOT NULL,
    score DOUBLE -- only in the test split
);

CREATE TABLE image_embeddings (
    blob_cid VARCHAR NOT NULL,
    model VARCHAR NOT NULL,
    embedding FLOAT[] NOT NULL,
    model_version BIGINT NOT NULL,
    blob_key BIGINT NOT NULL
);

CREATE TABLE image_texts (blob_cid VARCHAR NOT NULL, text VARCHAR NOT NULL, blob_key BIGINT NOT NULL);
