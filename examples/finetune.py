"""Fine-tune the pretrained model on a folder of recordings with a labels.csv (file, label, patient).

Usage: python examples/finetune.py FOLDER OUTPUT
"""

import sys

from ecg_lm.finetuning import finetune

folder, output = sys.argv[1:]
metrics = finetune(folder, output)
print(f"Macro F1 on unseen patients: {metrics['test']['macro_f1']:.3f}")
