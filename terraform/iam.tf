data "aws_caller_identity" "current" {}

data "aws_partition" "current" {}

locals {
  image = regex("^(?P<account>[0-9]+)\\.dkr\\.ecr\\.(?P<region>[^.]+)\\.[^/]+/(?P<repository>[^:@]+)", var.image)

  trust_in_ecs = jsonencode({
    Version = "2012-10-17"
    Statement = [{
      Effect    = "Allow"
      Principal = { Service = "ecs-tasks.amazonaws.com" }
      Action    = "sts:AssumeRole"
      Condition = { StringEquals = { "aws:SourceAccount" = data.aws_caller_identity.current.account_id } }
    }]
  })
}

# What the server may do. It cannot remove an old version of an object.
resource "aws_iam_role" "frontend" {
  name_prefix        = "${var.name}-frontend-"
  assume_role_policy = local.trust_in_ecs
}

resource "aws_iam_role_policy" "frontend" {
  name = "bucket"
  role = aws_iam_role.frontend.id
  policy = jsonencode({
    Version = "2012-10-17"
    Statement = [
      {
        # With no condition on the prefix, so that S3 calls a missing object missing, not forbidden.
        # Only millrace check reads the lifecycle rules.
        Effect   = "Allow"
        Action   = ["s3:ListBucket", "s3:GetLifecycleConfiguration"]
        Resource = aws_s3_bucket.records.arn
      },
      {
        Effect   = "Allow"
        Action   = ["s3:GetObject", "s3:PutObject", "s3:DeleteObject"]
        Resource = "${aws_s3_bucket.records.arn}/*"
      },
    ]
  })
}

# What ECS may do to start a task and carry off its log.
resource "aws_iam_role" "launcher" {
  name_prefix        = "${var.name}-launcher-"
  assume_role_policy = local.trust_in_ecs
}

resource "aws_iam_role_policy" "launcher" {
  name = "launch"
  role = aws_iam_role.launcher.id
  policy = jsonencode({
    Version = "2012-10-17"
    Statement = [
      {
        Effect   = "Allow"
        Action   = ["ecr:GetAuthorizationToken"]
        Resource = "*" # this action has no narrower resource
      },
      {
        Effect   = "Allow"
        Action   = ["ecr:BatchCheckLayerAvailability", "ecr:BatchGetImage", "ecr:GetDownloadUrlForLayer"]
        Resource = "arn:${data.aws_partition.current.partition}:ecr:${local.image.region}:${local.image.account}:repository/${local.image.repository}"
      },
      {
        Effect   = "Allow"
        Action   = ["secretsmanager:GetSecretValue"]
        Resource = [aws_secretsmanager_secret.admin_key.arn, aws_secretsmanager_secret.redis_url.arn]
      },
      {
        Effect   = "Allow"
        Action   = ["logs:CreateLogStream", "logs:PutLogEvents"]
        Resource = "${aws_cloudwatch_log_group.frontends.arn}:*"
      },
    ]
  })
}
