import boto3
from azure.identity import DefaultAzureCredential
from azure.storage.blob import BlobClient
from google.cloud import storage

bucket = storage.Client(project="acme").bucket("logs")
print(bucket.blob("2026/a b.log").download_as_text())
bucket.blob("summary").upload_from_string("from google", checksum=None)

blob = BlobClient("https://mystorage.blob.core.windows.net", "logs", "2026/a b.log", credential=DefaultAzureCredential())
print(blob.download_blob().readall().decode())
blob.upload_blob(b"from azure", overwrite=True)

print(boto3.client("sts").get_caller_identity()["Account"])
queue = boto3.client("sqs").create_queue(QueueName="jobs")["QueueUrl"]
print("MessageId" in boto3.client("sqs").send_message(QueueUrl=queue, MessageBody="hello"))
print(boto3.client("sns").create_topic(Name="news")["TopicArn"])
