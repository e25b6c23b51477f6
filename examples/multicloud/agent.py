"""Counts the errors in some logs on S3, and writes the counts to BigQuery.

It is an ordinary program with the clouds' own libraries, and knows nothing of behalf.
For each line of its input it reads the logs under that prefix. A line "archive BUCKET"
has it copy its last summary to a bucket.
"""

import json
import sys

import boto3  # type: ignore[import-untyped]
from botocore.exceptions import ClientError  # type: ignore[import-untyped]
from google.api_core.exceptions import GoogleAPICallError
from google.cloud import bigquery

LOGS = "acme-logs"
TABLE = "acme.compliance.errors"


def summarise(prefix: str) -> list[dict[str, object]]:
    s3 = boto3.client("s3")
    rows: list[dict[str, object]] = []
    for item in s3.list_objects_v2(Bucket=LOGS, Prefix=prefix).get("Contents", []):
        lines = s3.get_object(Bucket=LOGS, Key=item["Key"])["Body"].iter_lines()
        rows.append({"log": item["Key"], "errors": sum(b"ERROR" in line for line in lines)})
    return rows


def main() -> None:
    rows: list[dict[str, object]] = []
    for line in sys.stdin:
        try:
            match line.split():
                case ["archive", bucket]:
                    boto3.client("s3").put_object(Bucket=bucket, Key="summary.json", Body=json.dumps(rows))
                    print("archived", flush=True)
                case [prefix]:
                    rows = summarise(prefix)
                    failed = bigquery.Client(project="acme").insert_rows_json(TABLE, rows)
                    print("wrote", len(rows) - len(failed), "rows", flush=True)
        except (ClientError, GoogleAPICallError) as error:
            print("failed:", error, flush=True)


if __name__ == "__main__":
    main()
