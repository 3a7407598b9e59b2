import { chatTests } from './ai-sdk-tests.ts';

await chatTests({ ai: 'ai6', react: 'ai6-react' });
